"""One reader for every table: data, sample sheets, and PLINK's sample and phenotype files.

`formats` picks a reader. For text, `layout` works out the shape, `rows` splits the lines, `parsing`
hands the numbers to a library, and `dialects` adds what a tool's format says. The result is a
`table`, whose `numbers` are a source. `orientation`, `naming` and `sheets` line it up with samples.
"""

from tarp_gpu.readers.tables.plink import read_phenotypes, read_samples

__all__ = ["read_phenotypes", "read_samples"]

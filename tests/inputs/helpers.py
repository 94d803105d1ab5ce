import numpy as np
import pytest

from tarp_gpu import open_plink

strict = pytest.mark.filterwarnings("error::UserWarning")


def whole(study):
    """Every column of the study's source, as an array."""
    return study.source.read(slice(None))


def genotypes(folder, fid, iid, p=12):
    """Random calls for these samples, and the same as an array."""
    from bed_reader import to_bed

    calls = np.random.default_rng(0).integers(3, size=(len(iid), p)).astype(np.int8)
    to_bed(folder / "g.bed", calls, properties={"fid": fid, "iid": iid})
    return open_plink(folder / "g"), calls

"""Everything about files: tables, sample sheets and genotypes."""

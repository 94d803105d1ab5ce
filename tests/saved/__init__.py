"""Models that released versions wrote, with their predictions. Never change or delete one.

When a new format version is released, `python -m tests.saved` writes its folder. `v2_more` has
kinds that `v2` lacks. Each `odd_rows.npz` holds `rows.answers_to_odd_rows`, from the release that
wrote the folder, or for version 1 from that of version 2. `since_3.npz` holds
`rows.answers_since_version_3`.
"""

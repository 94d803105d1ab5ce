"""Looks at a file or a parsed table, and returns a frozen plan. Nothing here changes either.

| question | file |
| --- | --- |
| which format, worksheet and dialect? | `formats` |
| where is the table in a text? | `layout`, from `delimiter` and `header` |
| which mark is the decimal one? | `marks` |
| which way round is the table? | `orientation` |
| which rows and columns does it keep when turned? | `turning` |
| which column names the samples? | `sample_names` for DATA, and `keys` for a sheet |
| how are their names spelled? | `spellings` |
| which column names the features? | `feature_names` |
| which of them are a model's, in another spelling? | `feature_spellings` |

A guess that a user may want to override comes with a note that says how.
"""

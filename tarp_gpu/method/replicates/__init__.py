"""The paper's engine: many screened and projected regressions, averaged."""

"""scikit-learn's conventions, validation and units. The numerics are in `method`."""

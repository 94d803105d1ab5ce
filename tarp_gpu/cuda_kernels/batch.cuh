// A batch of replicates, and the columns that each keeps.

#include "stream.cuh"

// See `Replicates`. Each array is (count,).
struct Batch {
    const long long* folds;
    const long long* slots;
    const long long* dims;
    const u64* keys;
    const long long* thresholds;
    const double* gains;
    int count;
};

// In a run of a tile's columns. See `list_members` and `standardise`.
struct Members {
    const int* positions;
    const long long* starts;  // (count,): of each replicate's positions
    const int* lengths;
    const int* planes;        // (count,): each replicate's, among the standardised columns
    int width;                // of the run
};

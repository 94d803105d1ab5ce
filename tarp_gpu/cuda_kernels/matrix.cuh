// Columns of X as they are stored: in any layout, in one of a few types, or as PLINK's packed calls.

enum Kind { FLOAT64, FLOAT32, INT8, UINT8, PACKED };

constexpr int MISSING_INT8 = -127;

struct Matrix {
    const void* data;
    const long long* rows;     // (n,): the stored row of each, or null for all in turn
    const long long* columns;  // (width,): likewise
    long long row_step;        // in elements
    long long column_step;
    long long width;
    int n;
    int kind;
    int gaps;
};

__device__ __forceinline__ double not_a_number() {
    return __longlong_as_double(0x7FF8000000000000ll);
}

// A gap is NaN. Every thread takes the same branch, so one kernel serves all kinds.
__device__ __forceinline__ double load(const Matrix& x, int i, long long j) {
    const long long row = x.rows ? x.rows[i] : i;
    const long long start = (x.columns ? x.columns[j] : j) * x.column_step;
    if (x.kind == PACKED) {
        const int code = ((const unsigned char*)x.data)[start + (row >> 2)] >> 2 * (row & 3) & 3;
        return code == 0 ? 2.0 : code == 1 ? not_a_number() : code == 2 ? 1.0 : 0.0;
    }
    const long long at = start + row * x.row_step;
    if (x.kind == FLOAT64) return ((const double*)x.data)[at];
    if (x.kind == FLOAT32) return ((const float*)x.data)[at];
    if (x.kind == UINT8) return ((const unsigned char*)x.data)[at];
    const int value = ((const signed char*)x.data)[at];
    return x.gaps && value == MISSING_INT8 ? not_a_number() : value;
}

// In the type of that kind. Packed calls become int8.
__device__ __forceinline__ void store(void* data, int kind, long long at, double value) {
    if (kind == FLOAT64) ((double*)data)[at] = value;
    else if (kind == FLOAT32) ((float*)data)[at] = float(value);
    else if (kind == UINT8) ((unsigned char*)data)[at] = int(value);
    else ((signed char*)data)[at] = value != value ? MISSING_INT8 : int(value);
}

__device__ __forceinline__ bool is_gap(const Matrix& x, double value) {
    return x.gaps && value != value;
}

/* A symmetric matrix L + D + L^T, of which only D and the rows of L are stored. */

/* Copies L and D from the whole matrix, whose columns may come in any order. Returns L's length. */
int64_t extract(int64_t size, const int32_t *all_starts, const int32_t *all_columns,
                const double *all_values, int64_t *starts, int32_t *restrict columns,
                double *restrict values, double *restrict diagonal) {
    int64_t filled = starts[0] = 0;
    for (int64_t i = 0; i < size; i++) {
        double own = 0;
        for (int64_t k = all_starts[i]; k < all_starts[i + 1]; k++) {
            columns[filled] = all_columns[k], values[filled] = all_values[k];
            own += (all_columns[k] == i) * all_values[k];
            filled += (all_columns[k] < i) & (all_values[k] != 0);
        }
        diagonal[i] = own, starts[i + 1] = filled;
    }
    return filled;
}

/* y = A x. Each entry is read once, for its row and for its column. */
void multiply(int64_t size, const int64_t *starts, const int32_t *columns, const double *values,
              const double *diagonal, const double *restrict x, double *restrict y) {
    for (int64_t i = 0; i < size; i++) {
        double sum = diagonal[i] * x[i];
        for (int64_t k = starts[i]; k < starts[i + 1]; k++)
            sum += values[k] * x[columns[k]], y[columns[k]] += values[k] * x[i];
        y[i] = sum;
    }
}

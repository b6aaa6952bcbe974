/* The product of two sparse matrices in the CSR format, by Gustavson's method. */

/* `sums` has a zero for each column, before and after. `columns` and `values` have room for one more
 * entry than there are multiplications. Columns come unsorted, and without sums that are zero. */
void multiply(int64_t rows, const int32_t *left_starts, const int32_t *left_columns,
              const double *left_values, const int32_t *right_starts, const int32_t *right_columns,
              const double *right_values, double *restrict sums, int32_t *starts,
              int32_t *restrict columns, double *restrict values) {
    int64_t filled = starts[0] = 0;
    for (int64_t row = 0; row < rows; row++) {
        int64_t seen = filled;
        for (int64_t k = left_starts[row]; k < left_starts[row + 1]; k++) {
            const double factor = left_values[k];
            const int64_t end = right_starts[left_columns[k] + 1];
            for (int64_t j = right_starts[left_columns[k]]; j < end; j++) {
                /* No branch, which could not be predicted. A column may be listed twice. */
                const int32_t column = columns[seen] = right_columns[j];
                seen += sums[column] == 0;
                sums[column] += factor * right_values[j];
            }
        }
        for (int64_t k = filled; k < seen; k++) {
            const int32_t column = columns[filled] = columns[k];
            values[filled] = sums[column];
            filled += sums[column] != 0;
            sums[column] = 0;
        }
        starts[row + 1] = filled;
    }
}

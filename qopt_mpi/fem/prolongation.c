/* Short rows of equal length, as the two sorted blocks of a PETSc matrix. */

/* Row r takes the `width` columns numbers[run * length + order[shape][k]] and the values
 * values[shape][k], where places[r] = run * shapes + shape; no places means r itself.
 * Columns from `start` to `start + size` are owned. Negative ones and zero values are left out. */
void gathered_rows(int64_t rows, const int64_t *places, int64_t shapes, int64_t width,
                   const int64_t *order, const double *values, int64_t length, const int32_t *numbers,
                   int64_t start, int64_t size, int32_t *own_starts, int32_t *own_columns,
                   double *own_values, int32_t *far_starts, int32_t *far_columns, double *far_values) {
    int32_t *const starts[] = {own_starts, far_starts}, *const columns[] = {own_columns, far_columns};
    double *const entries[] = {own_values, far_values};
    int32_t filled[2] = {0, 0};
    own_starts[0] = far_starts[0] = 0;
    for (int64_t r = 0; r < rows; r++) {
        const uint32_t place = places ? places[r] : r, run = place / (uint32_t)shapes;
        const int64_t first = (place - run * shapes) * width;
        for (int64_t k = first; k < first + width; k++) {
            int32_t column = numbers[run * length + order[k]];
            if (column < 0 || values[k] == 0) continue;
            const int far = column < start || column >= start + size;
            column -= far ? 0 : start;
            int32_t at = filled[far]++;
            for (; at > starts[far][r] && columns[far][at - 1] > column; at--)
                columns[far][at] = columns[far][at - 1], entries[far][at] = entries[far][at - 1];
            columns[far][at] = column, entries[far][at] = values[k];
        }
        own_starts[r + 1] = filled[0], far_starts[r + 1] = filled[1];
    }
}

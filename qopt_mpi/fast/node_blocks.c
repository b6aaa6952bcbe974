/* The sum of the cells' matrices, with a block for each pair of nodes. It follows sweeps.c.
 *
 * A patch is a cell with `width` nodes: its own m, then those of the cells that it couples with.
 * The first `size` nodes are owned, and have rows. Other ranks' follow, and a fixed one is -1.
 */

/* The columns of each row, ascending, and with `upper` only from the diagonal on. `firsts` has
 * size + 2 zeros, `members` room for each patch's m, and `seen` a zero for each node. */
void pattern(int64_t patches, int64_t m, int64_t width, const int32_t *nodes, int64_t size,
             int64_t upper, int64_t *firsts, int32_t *members, int32_t *seen, int64_t *starts,
             int32_t *columns) {
#define EACH_OWNED(r) \
    for (int64_t p = 0; p < patches; p++) \
        for (int64_t i = 0, r; i < m; i++) if ((r = nodes[p * width + i]) >= 0 && r < size)
    EACH_OWNED(r) firsts[r + 2]++;
    for (int64_t r = 0; r < size; r++) firsts[r + 2] += firsts[r + 1];
    EACH_OWNED(r) members[firsts[r + 1]++] = p;
    int64_t filled = starts[0] = 0;
    for (int64_t r = 0; r < size; starts[++r] = filled)
        for (int64_t k = firsts[r]; k < firsts[r + 1]; k++)
            for (int64_t j = 0; j < width; j++) {
                const int32_t node = nodes[members[k] * width + j];
                if (node < (upper ? r : 0) || seen[node] == r + 1) continue;
                int64_t at = filled++;
                for (; at > starts[r] && columns[at - 1] > node; at--) columns[at] = columns[at - 1];
                columns[at] = node, seen[node] = r + 1;
            }
}

/* Add the patches' rows, [patch][a][i][cell of the patch][b][j]. `place` is work for each node. */
void add(int64_t patches, int64_t m, int64_t width, const int32_t *nodes, int64_t size,
         int64_t upper, const double *values, const int64_t *starts, const int32_t *columns,
         int32_t *place, block *blocks) {
    for (int64_t p = 0; p < patches; p++, nodes += width, values += DIM * m * DIM * width)
        for (int64_t i = 0; i < m; i++) {
            const int32_t r = nodes[i];
            if (r < 0 || r >= size) continue;
            for (int64_t k = starts[r]; k < starts[r + 1]; k++) place[columns[k]] = k - starts[r];
            for (int64_t first = 0; first < width; first += m)
                for (int64_t j = 0; j < m; j++) {
                    const int32_t node = nodes[first + j];
                    if (node < (upper ? r : 0)) continue;
                    block *sum = blocks + starts[r] + place[node];
                    EACH(a, DIM) EACH(b, DIM)
                        sum->value[a][b] += values[((a * m + i) * width + first) * DIM + b * m + j];
                }
        }
}

/* Turn the upper pattern into what the sweeps take, in place. Other ranks' columns go to `far`. */
int64_t split(int64_t size, const int64_t *starts, const int32_t *columns, block *blocks, row *rows,
              vector *diagonal, block *far, int32_t *far_rows) {
    int64_t kept = 0;
    for (int64_t r = 0; r < size; r++) {
        const int64_t before = kept;
        EACH(b, DIM) {
            diagonal[r][b] = blocks[starts[r]].value[b][b];
            EACH(a, b) rows[r].above[ABOVE(a, b)] = blocks[starts[r]].value[a][b];
        }
        for (int64_t k = starts[r] + 1; k < starts[r + 1]; k++) {
            blocks[k].column = columns[k];
            if (columns[k] < size) blocks[kept++] = blocks[k];
            else *far++ = blocks[k], *far_rows++ = r;
        }
        rows[r].blocks = kept - before, rows[r].links = 0;
    }
    return kept;
}

/* The full pattern as scalar rows. `numbers` has each component's column, or -1: the `owned` first
 * of them are this rank's, and `remote` has the global number of each of the others. */
void expand(int64_t size, const int64_t *starts, const int32_t *columns, const block *blocks,
            const int32_t (*numbers)[DIM], int64_t owned, const int64_t *remote, int32_t *own_starts,
            int32_t *own_columns, double *own_values, int32_t *far_starts, int32_t *far_columns,
            double *far_values) {
    int32_t own = *own_starts = 0, far = *far_starts = 0;
    for (int64_t r = 0; r < size; r++)
        for (int a = 0; a < DIM; a++) {
            if (numbers[r][a] < 0) continue;
            for (int64_t k = starts[r]; k < starts[r + 1]; k++)
                EACH(b, DIM) {
                    const int32_t column = numbers[columns[k]][b];
                    const double value = blocks[k].value[a][b];
                    if (column >= owned) far_columns[far] = remote[column - owned], far_values[far++] = value;
                    else if (column >= 0) own_columns[own] = column, own_values[own++] = value;
                }
            *++own_starts = own, *++far_starts = far;
        }
}

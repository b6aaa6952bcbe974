/* Weighted points, added to the moments of their cells. INDICES is the lattice of the N functions. */

#define UNROLL UP_TO(64)

/* points is [coordinate][point][piece], and weights [component][point][piece]. */
void add_points(int64_t pieces, const int64_t *cells, int64_t count, const double *points,
                int64_t components, const double *weights, double (*moments)[N]) {
    const int64_t stride = count * pieces;
    for (int64_t piece = 0; piece < pieces; piece++)
        for (int64_t at = piece; at < stride; at += pieces) {
            double factors[DIM + 1][DEGREE + 1], values[N];
            EACH(k, DIM + 1) {
                factors[k][0] = 1;
                EACH(j, DEGREE) factors[k][j + 1] = factors[k][j] * ((DEGREE * points[k * stride + at] - j) * (1.0 / (j + 1)));
            }
            EACH(i, N) {
                values[i] = 1;
                EACH(k, DIM + 1) values[i] *= factors[k][INDICES[i][k]];
            }
            for (int64_t c = 0; c < components; c++) {
                double *row = moments[cells[piece] * components + c];
                const double weight = weights[c * stride + at];
                EACH(i, N) row[i] += weight * values[i];
            }
        }
}

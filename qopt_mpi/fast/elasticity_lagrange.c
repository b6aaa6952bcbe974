/* The stiffness of continuous elements in 3D without a matrix, for W cells of N nodes at a time.
 *
 * A law has LAW numbers: mu and lambda, or a Voigt matrix by rows, in the order XX YY ZZ XY YZ XZ.
 */

#define UNROLL UP_TO(6)
#define LANE(vector, w) ((double *)&(vector))[w]

static const lanes ZERO = {0};
static const int PAIR[DIM][DIM] = {{0, 3, 5}, {3, 1, 4}, {5, 4, 2}};

INLINE void add_point(const lanes (*slope)[DIM], const lanes *law, const double (*table)[DIM],
                      const lanes (*u)[DIM], lanes (*restrict out)[DIM]) {
    lanes along[DIM][DIM] = {{{0}}}, strain[6] = {{0}}, stress[6];
    for (int i = 0; i < N; i++) EACH(a, DIM) EACH(r, DIM) along[a][r] += table[i][r] * u[i][a];
    EACH(a, DIM) EACH(b, DIM) EACH(r, DIM) strain[PAIR[a][b]] += along[a][r] * slope[r][b];
#if LAW == 2
    const lanes normal = law[1] * (strain[0] + strain[1] + strain[2]);
    EACH(k, 6) stress[k] = k < DIM ? 2 * law[0] * strain[k] + normal : law[0] * strain[k];
#else
    EACH(k, 6) {
        stress[k] = ZERO;
        EACH(l, 6) stress[k] += law[6 * k + l] * strain[l];
    }
#endif
    EACH(a, DIM) EACH(r, DIM) {
        along[a][r] = ZERO;
        EACH(b, DIM) along[a][r] += stress[PAIR[a][b]] * slope[r][b];
    }
    for (int i = 0; i < N; i++) EACH(a, DIM) {
        lanes sum = out[i][a];
        EACH(r, DIM) sum += table[i][r] * along[a][r];
        out[i][a] = sum;
    }
}

/* y += factor A x. Both tables of slopes include the root of their weights: the cell's volume, and
 * that of the point. A cell has one law for each of the `points`, or else one for all. */
void multiply(int64_t cells, const int32_t (*index)[DIM][N], const lanes (*slopes)[DIM][DIM],
              const lanes (*laws)[LAW], int64_t varies, int64_t points, const double (*table)[N][DIM],
              const double *x, double factor, double *y) {
    lanes u[N][DIM] = {{{0}}}, out[N][DIM];
    for (int64_t first = 0; first < cells; first += W, slopes++, laws += varies ? points : 1) {
        const int count = LEAST(cells - first, W);
        for (int w = 0; w < count; w++)
            for (int i = 0; i < N; i++) EACH(a, DIM) LANE(u[i][a], w) = x[index[first + w][a][i]];
        for (int i = 0; i < N; i++) EACH(a, DIM) out[i][a] = ZERO;
        for (int64_t q = 0; q < points; q++) add_point(*slopes, laws[varies * q], table[q], u, out);
        for (int w = 0; w < count; w++)
            for (int i = 0; i < N; i++) EACH(a, DIM) y[index[first + w][a][i]] += factor * LANE(out[i][a], w);
    }
}

/* The smoother's transpose, in one pass over the moments and one over the result.
 *
 * A cell has M moments and N nodes for each of C components, and K nodes on each face, listed in
 * ON_FACE. The columns of `table` are those of the local smoother: own, averaged, faces, padding.
 */

#define UNROLL UP_TO(16)

/* Adds to `result` on the owned cells, and to `at_nodes`. */
void pull(int64_t owned, int64_t cells, const double (*moments)[C][M], const double (*ghosts)[C][M],
          const lanes (*table)[WIDTH], const int32_t (*labels)[N], const int32_t (*opposite)[SIDES],
          const double *share, double (*restrict at_nodes)[C], double (*restrict result)[C][N]) {
    for (int64_t cell = 0; cell < cells; cell++)
        for (int c = 0; c < C; c++) {
            const double *given = cell < owned ? moments[cell][c] : ghosts[cell - owned][c];
            union {
                lanes all[WIDTH];
                struct { double own[N], averaged[N], faces[SIDES][K]; };
            } sums = {{{0}}};
            for (int m = 0; m < M; m++) EACH(w, WIDTH) sums.all[w] += given[m] * table[m][w];
            EACH(i, N) at_nodes[labels[cell][i]][c] += sums.averaged[i];
            EACH(f, SIDES) {
                const int32_t other = opposite[cell][f];
                EACH(k, K) sums.own[ON_FACE[f][k]] += share[cell * SIDES + f] * sums.faces[f][k];
                if (other >= 0 && other < owned * SIDES)
                    EACH(k, K) result[other / SIDES][c][ON_FACE[other % SIDES][k]] += share[other] * sums.faces[f][k];
            }
            if (cell < owned) EACH(i, N) result[cell][c][i] += sums.own[i];
        }
}

void share_out(int64_t owned, const int32_t (*labels)[N], const double (*weights)[N],
               const double (*at_nodes)[C], double (*restrict result)[C][N]) {
    for (int64_t cell = 0; cell < owned; cell++)
        EACH(i, N) EACH(c, C) result[cell][c][i] += weights[cell][i] * at_nodes[labels[cell][i]][c];
}

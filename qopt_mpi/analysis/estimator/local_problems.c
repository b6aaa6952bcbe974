/* The eliminations of local_problems.py, for W cells or faces at a time, one in each lane.
 *
 * INNER and PER_FACE count the functions of a block, each of which has C components.
 */

#define UNROLL UP_TO(10)
#define SIZE (INNER + SIDES * PER_FACE)
#define K (INNER * C)
#define M (PER_FACE * C)
#define PACKED (M * (M + 3) / 2)
#define LANE(vector, w) ((double *)&(vector))[w]

/* Lanes past the end repeat the last item. */
INLINE lanes gather(const double *values, int64_t stride, int count) {
    lanes found;
    EACH(w, W) LANE(found, w) = values[LEAST(w, count - 1) * stride];
    return found;
}

/* The rows [A r] become [L^T, L^-1 r], with inverted diagonal entries. Returns r^T A^-1 r. */
INLINE lanes eliminate(int size, lanes rows[size][size + 1]) {
    lanes square = {0};
    for (int i = 0; i < size; i++) {
        const lanes least = LOST * rows[i][i];
        for (int k = 0; k < i; k++)
            for (int j = i; j <= size; j++) rows[i][j] -= rows[k][i] * rows[k][j];
        EACH(w, W) LANE(rows[i][i], w) = 1 / sqrt(MOST(LANE(rows[i][i], w), LANE(least, w)));
        for (int j = i + 1; j <= size; j++) rows[i][j] *= rows[i][i];
        square += rows[i][size] * rows[i][size];
    }
    return square;
}

INLINE lanes entry(const double (*tensor)[SIZE][RS], lanes numbers[C][RS][C], int i, int j) {
    lanes sum = {0};
    EACH(r, RS) sum += tensor[i / C][j / C][r] * numbers[i % C][r][j % C];
    return sum;
}

/* [T^T A T, T^T r], for T at `joining` with this distance between its entries. */
static void join(const double *joining, int64_t stride, int count, lanes side[M][M + 1]) {
    lanes t[M][M], half[M][M + 1] = {{{0}}};
    for (int i = 0; i < M; i++)
        for (int j = 0; j < M; j++) t[i][j] = gather(joining + (i * M + j) * stride, 1, count);
    for (int i = 0; i < M; i++)
        for (int j = 0; j <= M; j++)
            for (int k = 0; k < M; k++) half[i][j] += t[k][i] * side[LEAST(k, j)][MOST(k, j)];
    for (int i = 0; i < M; i++) {
        side[i][M] = half[i][M];
        for (int j = i; j < M; j++) {
            side[i][j] = (lanes){0};
            for (int k = 0; k < M; k++) side[i][j] += half[i][k] * t[k][j];
        }
    }
}

/* factors is [C][RS][C][cell], and joining, if there is one, [M][M][SIDES][cell]. */
void solve_cells(int64_t cells, const double (*tensor)[SIZE][RS], const double *factors,
                 const double *joining, const double (*residual)[C][SIZE], double *squares,
                 double (*packed)[SIDES][PACKED]) {
    lanes numbers[C][RS][C], loads[SIZE * C], top[K][K + 1], coupling[M][K], side[M][M + 1];
    for (int64_t first = 0; first < cells; first += W) {
        const int count = LEAST(cells - first, W);
        for (int k = 0; k < C * RS * C; k++)
            ((lanes *)numbers)[k] = gather(factors + k * cells + first, 1, count);
        for (int i = 0; i < SIZE * C; i++)
            loads[i] = gather(&residual[first][i % C][i / C], C * SIZE, count);
        for (int i = 0; i < K; i++) {
            for (int j = i; j < K; j++) top[i][j] = entry(tensor, numbers, i, j);
            top[i][K] = loads[i];
        }
        const lanes square = eliminate(K, top);
        for (int w = 0; w < count; w++) squares[first + w] = square[w];

        for (int face = 0; face < SIDES; face++) {
            const int start = K + face * M;
            for (int i = 0; i < K; i++)
                for (int j = 0; j < M; j++) {
                    lanes sum = entry(tensor, numbers, i, start + j);
                    for (int k = 0; k < i; k++) sum -= top[k][i] * coupling[j][k];
                    coupling[j][i] = sum * top[i][i];
                }
            for (int i = 0; i < M; i++) {
                for (int j = i; j < M; j++) {
                    lanes sum = entry(tensor, numbers, start + i, start + j);
                    EACH(k, K) sum -= coupling[i][k] * coupling[j][k];
                    side[i][j] = sum;
                }
                side[i][M] = loads[start + i];
                EACH(k, K) side[i][M] -= coupling[i][k] * top[k][K];
            }
            if (joining) join(joining + face * cells + first, SIDES * cells, count, side);
            for (int w = 0; w < count; w++) {
                double *out = packed[first + w][face];
                for (int i = 0; i < M; i++)
                    for (int j = i; j <= M; j++) *out++ = LANE(side[i][j], w);
            }
        }
    }
}

void solve_faces(int64_t faces, const int64_t *own, const int64_t *other,
                 const double (*packed)[PACKED], double *squares) {
    lanes rows[M][M + 1];
    for (int64_t first = 0; first < faces; first += W) {
        for (int w = 0; w < W; w++) {
            const int64_t face = LEAST(first + w, faces - 1);
            const double *one = packed[own[face]], *two = packed[other[face]];
            for (int i = 0; i < M; i++)
                for (int j = i; j <= M; j++) LANE(rows[i][j], w) = *one++ + *two++;
        }
        const lanes square = eliminate(M, rows);
        for (int w = 0; w < LEAST(faces - first, W); w++) squares[first + w] = square[w];
    }
}

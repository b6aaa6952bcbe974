/* The interior penalty operator of elasticity without a matrix, for W cells at a time.
 *
 * With L u the jumps, lifted into tensors of degree p - 1 on each cell, the form is
 *
 *     (S (grad u - L u), grad v) - (S grad u, L v) + lambda (div_h u, div v - tr L v) + penalty.
 *
 * So a cell needs only its neighbours' traces, and adds only to those. It has N nodes, and a face
 * N_FACE; gradients have M, and fluxes N_FLUX. Tensors are in the order XX YY ZZ XY YZ XZ.
 */

typedef struct {
    lanes slope[DIM][DIM]; /* of the barycentric coordinates 1 to DIM */
    lanes volume, lame;    /* the factor of div_h */
    lanes law[LAW];        /* mu, or a Voigt matrix by rows */
    struct {
        lanes normal[DIM];  /* times the area and the side's weight in the mean flux */
        lanes penalty[DIM]; /* times the area; zero for a component that is free */
        lanes acts[DIM];    /* 1, or 0 for such a component */
    } side[SIDES];
} geometry;

/* Once the loops are unrolled, the tables' zeros cost nothing. */
#define ADD(sum, entry, value) if (!UNROLLED || (entry) != 0) sum += (entry) * (value)
#define AXES(a) UP_TO(6) for (int a = 0; a < DIM; a++)
#define SIX(k) UP_TO(6) for (int k = 0; k < 6; k++)

static const lanes ZERO = {0};
static const int PAIR[DIM][DIM] = {{0, 3, 5}, {3, 1, 4}, {5, 4, 2}};

INLINE void stress_of(const geometry *g, const lanes *strain, lanes normal, lanes *stress) {
#if LAW == 1
    SIX(k) stress[k] = k < DIM ? 2 * g->law[0] * strain[k] + normal : g->law[0] * strain[k];
#else
    SIX(k) {
        stress[k] = ZERO;
        SIX(l) stress[k] += g->law[6 * k + l] * strain[l];
    }
#endif
}

/* The rows of the cells. `jump` goes in as the neighbours' traces, and comes out as their rows. */
static void rows(const geometry *g, const lanes (*restrict u)[N],
                 lanes (*restrict jump)[DIM][N_FACE], lanes (*restrict out)[N]) {
    lanes strain[M][6], lifted[M][6], flux[M][6];
    EACH(m, M) {
        SIX(k) strain[m][k] = ZERO;
        AXES(a) AXES(r) {
            lanes slope = ZERO;
            EACH(i, N) ADD(slope, SLOPE[r][m][i], u[a][i]);
            AXES(b) strain[m][PAIR[a][b]] += slope * g->slope[r][b];
        }
    }
    for (int f = 0; f < SIDES; f++)
        AXES(a) EACH(j, N_FACE) jump[f][a][j] = (u[a][ON_FACE[f][j]] - jump[f][a][j]) * g->side[f].acts[a];
    for (int m = 0; m < M; m++) {
        lanes sum[6] = {{0}};
        for (int f = 0; f < SIDES; f++) {
            lanes value[DIM] = {{0}};
            EACH(j, N_FACE) AXES(a) value[a] += LIFT[f][m][j] * jump[f][a][j];
            AXES(a) AXES(b) sum[PAIR[a][b]] += value[a] * g->side[f].normal[b];
        }
        SIX(k) lifted[m][k] = sum[k];
    }
    const lanes inverse = 1 / g->volume;
    for (int m = 0; m < M; m++) {
        lanes whole[6];
        SIX(k) whole[k] = strain[m][k] - inverse * lifted[m][k];
        const lanes normal = g->lame * (whole[0] + whole[1] + whole[2]);
        stress_of(g, strain[m], normal, flux[m]);
        stress_of(g, whole, normal, lifted[m]);
    }
    AXES(a) EACH(i, N) out[a][i] = ZERO;
    EACH(m, M) {
        lanes tested[6];
        SIX(k) {
            tested[k] = ZERO;
            EACH(n, M) tested[k] += MASS[m][n] * lifted[n][k];
            tested[k] *= g->volume;
        }
        AXES(a) AXES(r) {
            lanes weight = ZERO;
            AXES(b) weight += tested[PAIR[a][b]] * g->slope[r][b];
            EACH(i, N) ADD(out[a][i], SLOPE[r][m][i], weight);
        }
    }
    for (int f = 0; f < SIDES; f++)
        for (int a = 0; a < DIM; a++) {
            lanes traction[N_FLUX], held[N_FACE];
            EACH(k, N_FLUX) {
                traction[k] = ZERO;
                AXES(b) traction[k] += flux[FLUX_NODES[f][k]][PAIR[a][b]] * g->side[f].normal[b];
                traction[k] *= g->side[f].acts[a];
            }
            EACH(j, N_FACE) held[j] = jump[f][a][j] * g->side[f].penalty[a];
            EACH(j, N_FACE) {
                lanes force = ZERO, spring = ZERO;
                EACH(k, N_FLUX) ADD(force, FLUX_MASS[k][j], traction[k]);
                EACH(k, N_FACE) ADD(spring, FACE_MASS[j][k], held[k]);
                out[a][ON_FACE[f][j]] += spring - force;
                jump[f][a][j] = force;
            }
        }
}

#define LANE(vector, w) ((double *)&(vector))[w]
typedef double cell[DIM][N];

/* y += A x. `opposite` holds cell * SIDES + face, or -1. Cells past the owned ones are ghosts. */
void multiply(int64_t owned, const geometry *g, const int32_t (*opposite)[SIDES], const cell *x,
              const cell *x_ghosts, cell *y, cell *y_ghosts) {
    static const cell NONE;
    lanes u[DIM][N] = {{{0}}}, beyond[SIDES][DIM][N_FACE] = {{{{0}}}}, out[DIM][N];
    for (int64_t first = 0; first < owned; first += W, g++) {
        const int count = LEAST(owned - first, W);
        for (int w = 0; w < count; w++) {
            AXES(a) EACH(i, N) LANE(u[a][i], w) = x[first + w][a][i];
            for (int f = 0; f < SIDES; f++) {
                const int64_t side = opposite[first + w][f], other = side / SIDES;
                const cell *from = side < 0 ? &NONE : other < owned ? x + other : x_ghosts + other - owned;
                const int *nodes = ON_FACE[(uint64_t)side % SIDES];
                EACH(j, N_FACE) AXES(a) LANE(beyond[f][a][j], w) = (*from)[a][nodes[j]];
            }
        }
        rows(g, u, beyond, out);
        for (int w = 0; w < count; w++) {
            AXES(a) EACH(i, N) y[first + w][a][i] += LANE(out[a][i], w);
            for (int f = 0; f < SIDES; f++) {
                const int64_t side = opposite[first + w][f], other = side / SIDES;
                if (side < 0) continue;
                cell *to = other < owned ? y + other : y_ghosts + other - owned;
                const int *nodes = ON_FACE[side % SIDES];
                EACH(j, N_FACE) AXES(a) (*to)[a][nodes[j]] += LANE(beyond[f][a][j], w);
            }
        }
    }
}

/* y = D x, for symmetric blocks whose rows are padded to whole vectors. Each cell has DIM numbers
 * of blocks, most often the same. */
#define CHUNKS ((N + W - 1) / W)
void jacobi(int64_t owned, const int32_t (*numbers)[DIM], const lanes (*blocks)[N][CHUNKS],
            const cell *x, cell *y) {
    for (int64_t k = 0; k < owned; k++)
        for (int a = 0; a < DIM; a++) {
            lanes sums[CHUNKS] = {{0}};
            EACH(j, N) EACH(c, CHUNKS) sums[c] += x[k][a][j] * blocks[numbers[k][a]][j][c];
            EACH(i, N) y[k][a][i] = ((double *)sums)[i];
        }
}

/* The upper triangle of the Crouzeix-Raviart matrix of degree 1. It follows sweeps.c.
 *
 * A row is a face. It has a block for each later face of its two cells, and a link for each later
 * face that the penalty joins to it.
 */

enum { FIXED = -1, REMOTE = -2 };

/* faces gives each side's row; sides, one side of each row. gradients is [face][axis][cell], and
 * weights [cell][face][component]. Columns of other ranks go to `far`, as sides, with their rows.
 * springs is [anchor][a][i][b][j], and anchors gives each cell's, or -1.
 * `counts` receives the numbers of blocks, links and far blocks. */
void assemble(int64_t size, int64_t cells, const int32_t *faces, const int32_t *sides,
              const int32_t *opposite, const double *gradients, const double *volumes,
              const double *mu, const double *lame, const double *weights, const int32_t *anchors,
              const double (*springs)[DIM][SIDES][DIM][SIDES], row *rows, block *blocks, link *links,
              vector *diagonal, block *far, int32_t *far_rows, int64_t *counts) {
    int64_t n_blocks = 0, n_links = 0, n_far = 0;
    for (int32_t r = 0; r < size; r++) {
        const int64_t first_block = n_blocks, first_link = n_links;
        const int32_t both[2] = {sides[r], opposite[sides[r]]};
        matrix own = {{0}};
        for (int s = 0; s < 2 && both[s] >= 0; s++) {
            const int64_t cell = both[s] / SIDES;
            const int i = both[s] % SIDES;
            const double scale = DIM * DIM * volumes[cell], *w = weights + cell * SIDES * DIM;
            vector gi, gj;
            EACH(a, DIM) gi[a] = scale * gradients[(i * DIM + a) * cells + cell];
            EACH(j, SIDES) {
                const int32_t column = faces[cell * SIDES + j];
                if (column < r && column != REMOTE) continue;
                block found = {column};
                double dot = 0;
                EACH(a, DIM) gj[a] = gradients[(j * DIM + a) * cells + cell], dot += gi[a] * gj[a];
                EACH(a, DIM) {
                    EACH(b, DIM) found.value[a][b] = mu[cell] * gi[b] * gj[a] + lame[cell] * gi[a] * gj[b];
                    double jumps = 0;
                    EACH(f, SIDES) jumps += f != i && f != j ? w[f * DIM + a] : 0;
                    found.value[a][a] += mu[cell] * dot + (i == j ? DIM - 1 : -1) * jumps;
                }
                if (anchors && anchors[cell] >= 0)
                    EACH(a, DIM) EACH(b, DIM) found.value[a][b] += springs[anchors[cell]][a][i][b][j];
                if (j == i) EACH(a, DIM) EACH(b, DIM) own[a][b] += found.value[a][b];
                else if (column != REMOTE) blocks[n_blocks++] = found;
                else found.column = cell * SIDES + j, far_rows[n_far] = r, far[n_far++] = found;
            }
            EACH(f, SIDES) {
                const int32_t other = opposite[cell * SIDES + f];
                if (f == i || other < 0) continue;
                const int g = other % SIDES;
                EACH(l, DIM) {
                    const int32_t side = other - g + l + (l >= g), column = faces[side];
                    const double value = w[f * DIM] * (l == i - (i > f) ? 1 - DIM : 1);
                    if (column > r) links[n_links++] = (link){column, value};
                    if (column != REMOTE) continue;
                    far_rows[n_far] = r, far[n_far] = (block){side};
                    EACH(a, DIM) far[n_far].value[a][a] = value;
                    n_far++;
                }
            }
        }
        rows[r].blocks = n_blocks - first_block, rows[r].links = n_links - first_link;
        EACH(b, DIM) {
            diagonal[r][b] = own[b][b];
            EACH(a, b) rows[r].above[ABOVE(a, b)] = own[a][b];
        }
    }
    counts[0] = n_blocks, counts[1] = n_links, counts[2] = n_far;
}

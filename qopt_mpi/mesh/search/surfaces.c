/* `_cut` of surfaces.py with the tight tolerance. surfaces.py defines the thresholds. */

#define UNROLL UP_TO(4)

typedef double point[3];

/* Not inlined, so that it rounds alike wherever it is called from. */
static __attribute__((noinline)) double height(const point x, const point base, const point normal) {
    return (x[0] - base[0]) * normal[0] + (x[1] - base[1]) * normal[1] + (x[2] - base[2]) * normal[2];
}

/* Sutherland and Hodgman's step, on a polygon in the triangle's barycentric coordinates. */
static int clip(const point *polygon, int count, const point values, point *left) {
    static const point ORIGIN;
    double heights[CORNERS];
    int n = 0;
    EACH(i, count) heights[i] = height(polygon[i], ORIGIN, values);
    for (int i = 0; i < count && n + 2 <= CORNERS; i++) {
        const int j = i + 1 < count ? i + 1 : 0;
        if (heights[i] >= 0) {
            EACH(k, 3) left[n][k] = polygon[i][k];
            n++;
        }
        if ((heights[i] > 0 && heights[j] < 0) || (heights[i] < 0 && heights[j] > 0)) {
            const double step = heights[i] / (heights[i] - heights[j]);
            EACH(k, 3) left[n][k] = polygon[i][k] * (1 - step) + polygon[j][k] * step;
            n++;
        }
    }
    return n;
}

/* Returns the number of pieces, which is less than CORNERS for each pair. */
int64_t cut(int64_t pairs, const int64_t *sources, const int64_t *cells, const point (*triangles)[3],
            const point *normals, const point (*corners)[4], int64_t stride, const double *gradients,
            const int32_t (*opposite)[4], const int64_t *ids, int64_t *parents,
            double (*inside)[3][4], double *shares, double *seams) {
    int64_t pieces = 0;
    for (int64_t pair = 0; pair < pairs; pair++) {
        const int64_t cell = cells[pair];
        const point *triangle = triangles[sources[pair]], *vertices = corners[cell];
        double heights[4], low = INFINITY, high = -INFINITY, values[3][4], share = 1, seam = 0;
        EACH(v, 4) {
            heights[v] = height(vertices[v], triangle[0], normals[sources[pair]]);
            low = LEAST(low, heights[v]), high = MOST(high, heights[v]);
        }
        if (!(MOST(low, -high) <= CLEAR * (high - low))) continue;
        point size = {0}, polygons[2][CORNERS];
        EACH(k, 3) EACH(a, 3) size[a] = MOST(size[a], fabs(triangle[k][a])), polygons[0][k][a] = k == a;
        int count = 3, side = 0, met = low < 0 && high > 0;
        for (int f = 0; f < 4 && count; f++) {
            const int32_t other = opposite[cell][f];
            const int theirs = other >= 0 && ids[other >> 2] < ids[cell];
            double slack = TIGHT, own_slack = TIGHT, steepness = 0, largest = 0, thickness = 0;
            point own, first, plane;
            EACH(a, 3) {
                own[a] = gradients[(3 * f + a) * stride + cell];
                first[a] = theirs ? gradients[(3 * (other & 3) + a) * stride + (other >> 2)] : own[a];
                own_slack += ROUNDING * fabs(own[a]) * MOST(size[a], fabs(vertices[0][a]));
                slack += ROUNDING * fabs(first[a]) * size[a], steepness += first[a] * first[a];
            }
            int near = 0;
            EACH(k, 3) {
                values[k][f] = (f == 0) + height(triangle[k], vertices[0], own);
                plane[k] = (theirs ? -1 : 1) * height(triangle[k], vertices[f == 0], first);
                near |= values[k][f] >= -own_slack, largest = MOST(largest, fabs(plane[k]));
                thickness = MOST(thickness, fabs(heights[k + (k >= f)]));
            }
            const double reach = slack / sqrt(steepness);
            if (!near) count = 0;
            else if (largest > slack && thickness > reach)
                count = clip(polygons[side], count, plane, polygons[!side]), side = !side;
            else if (met = 1, other >= 0) share /= 2;
            else seam = MOST(seam, 10 * reach);
        }
        for (int i = 1; met && i + 1 < count; i++) {
            const double *fan[3] = {polygons[side][0], polygons[side][i], polygons[side][i + 1]};
            const double area = (fan[1][1] - fan[0][1]) * (fan[2][2] - fan[0][2]) -
                                (fan[1][2] - fan[0][2]) * (fan[2][1] - fan[0][1]);
            if (!(area > 0)) continue;
            EACH(k, 3) {
                double *corner = inside[pieces][k], sum = 0;
                EACH(f, 4) {
                    const double value = fan[k][0] * values[0][f] + fan[k][1] * values[1][f] + fan[k][2] * values[2][f];
                    sum += corner[f] = MOST(value, 0);
                }
                EACH(f, 4) corner[f] /= sum;
            }
            parents[pieces] = pair, shares[pieces] = share * area, seams[pieces++] = seam;
        }
    }
    return pieces;
}

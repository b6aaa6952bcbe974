/* The product with a stencil of stencil.py, for W tiles of a row at a time. */

#define UNROLL UP_TO(4)

/* index is [row][PLACES][width]. Place p has the terms from starts[p] on, each with a weight and
 * the (place, row, tile) of its column. `ring` has room for three rows and BLOCK more numbers. */
void apply(int64_t rows, int64_t width, const int32_t *index, const int64_t *starts,
           const double *weights, const int64_t (*columns)[3], double *ring, const double *vector,
           double *result) {
    const int64_t length = PLACES * width;
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t k = 0; k < length; k++) ring[row % 3 * length + k] = vector[index[row * length + k]];
        for (int place = 0; row >= 2 && place < PLACES; place++) {
            const double *from[9 * PLACES];
            const int terms = starts[place + 1] - starts[place];
            const int32_t *to = index + (row - 1) * length + place * width + 1;
            for (int t = 0; t < terms; t++) {
                const int64_t *column = columns[starts[place] + t];
                from[t] = ring + (row - 2 + column[1]) % 3 * length + column[0] * width + column[2];
            }
            for (int64_t first = 0; first < width - 2; first += BLOCK) {
                lanes sums[BLOCK / W] = {{0}};
                for (int t = 0; t < terms; t++)
                    EACH(v, BLOCK / W) sums[v] += weights[starts[place] + t] * ((const lanes *)(from[t] + first))[v];
                for (int k = 0; k < BLOCK && first + k < width - 2; k++) result[to[first + k]] = sums[k / W][k % W];
            }
        }
    }
}

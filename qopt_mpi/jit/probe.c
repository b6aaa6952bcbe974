/* The kernel that `doctor` compiles: it needs all that the real ones need of a compiler. */
#define UNROLL UP_TO(8)

double length(const lanes *x) {
    const lanes squares = *x * *x;
    double sum = 0;
    EACH(w, W) sum += squares[w];
    return sqrt(sum);
}

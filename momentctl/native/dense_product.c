/* z += x y (or x' y) by columns, as CasADi's own routine, but in loops that the compiler can vectorise. */
#include "native/matrices.c"

static inline __attribute__((always_inline, unused)) void dense_product(const double *restrict x, int rows, int columns,
                                                                        const double *restrict y, int count,
                                                                        double *restrict z, int transposed) {
  if (transposed || rows == 1) {
    const int inner = transposed ? rows : columns, outer = transposed ? columns : 1;
    for (int j = 0; j < count; j++)
      for (int i = 0; i < outer; i++) {
        double sum = 0;
        for (int k = 0; k < inner; k++) sum += x[k + i * inner] * y[k + j * inner];
        z[i + j * outer] += sum;
      }
  } else if (rows < WIDTH) {
    EACH(j, count)
      EACH(k, columns)
        EACH(i, rows) z[i + j * rows] += x[i + k * rows] * y[k + j * columns];
  } else {
    const int whole = rows / WIDTH * WIDTH;
    multiply(z, rows, (Factors){y, columns, 1}, x, rows, count, columns, whole, 1);
    /* The rows that are left go through one more vector, which overlaps the one before so as to end with them. */
    for (int j = 0; j < count && whole < rows; j += TILE_ROWS) {
      const int height = count - j < TILE_ROWS ? count - j : TILE_ROWS, first = rows - WIDTH;
      double last[TILE_ROWS * WIDTH];
      multiply(last, WIDTH, (Factors){y + j * columns, columns, 1}, x + first, rows, height, columns, WIDTH, 0);
      EACH(k, height)
        for (int i = whole; i < rows; i++) z[i + (j + k) * rows] += last[k * WIDTH + i - first];
    }
  }
}

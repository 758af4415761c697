/* Prints each row of an .nl file as the AMPL Solver Library sees it, at the file's start:
   name, value, bounds, and the paired variable's name, value and bounds. */
#include "asl.h"

int main(int argc, char **argv) {
    ASL *asl = ASL_alloc(ASL_read_fg);
    FILE *file = jac0dim(argv[1], (fint)strlen(argv[1]));
    want_xpi0 = 1;
    cvar = (int *)M1alloc(n_con * sizeof(int));
    fg_read(file, 0);
    real *values = (real *)M1alloc(n_con * sizeof(real));
    conval(X0, values, 0);
    printf("%d\t%d\n", n_var, n_con);
    for (int i = 0; i < n_con; i++) {
        printf("%s\t%.17g\t%.17g\t%.17g", con_name(i), values[i], LUrhs[2 * i], LUrhs[2 * i + 1]);
        int j = cvar[i] - 1;
        if (j >= 0) printf("\t%s\t%.17g\t%.17g\t%.17g", var_name(j), X0[j], LUv[2 * j], LUv[2 * j + 1]);
        printf("\n");
    }
    return 0;
}

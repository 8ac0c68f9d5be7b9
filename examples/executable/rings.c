/* Lorenz-96 round three circles of latitude, with a netCDF restart file, as a real model has.
 *
 *   rings FILE STEPS    advances FILE by so many steps. If there is no FILE, it starts from rest.
 *
 * The scheme is Adams-Bashforth, so a restart needs the last tendency as well as the wind.
 */
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { ROWS = 3, COLUMNS = 36 };
static const double FORCING = 8, STEP = 0.005;

static double wind[ROWS][COLUMNS], tendency[ROWS][COLUMNS];
static int file, steps_taken;

static void check(int status) {
    if (status != NC_NOERR) {
        fprintf(stderr, "rings: %s\n", nc_strerror(status));
        exit(1);
    }
}

static int variable(const char *name) {
    int id;
    check(nc_inq_varid(file, name, &id));
    return id;
}

static void create(const char *path) {
    int dims[2], id;
    double lat[ROWS] = {30, 45, 60}, lon[COLUMNS];
    for (int i = 0; i < COLUMNS; i++) lon[i] = 360.0 * i / COLUMNS;
    for (int j = 0; j < ROWS; j++) wind[j][0] = 0.1 * (j + 1);
    check(nc_create(path, NC_NOCLOBBER, &file));
    check(nc_def_dim(file, "lat", ROWS, &dims[0]));
    check(nc_def_dim(file, "lon", COLUMNS, &dims[1]));
    check(nc_def_var(file, "lat", NC_DOUBLE, 1, &dims[0], &id));
    check(nc_def_var(file, "lon", NC_DOUBLE, 1, &dims[1], &id));
    check(nc_def_var(file, "wind", NC_DOUBLE, 2, dims, &id));
    check(nc_def_var(file, "tendency", NC_DOUBLE, 2, dims, &id));
    check(nc_def_var(file, "steps_taken", NC_INT, 0, NULL, &id));
    check(nc_enddef(file));
    check(nc_put_var_double(file, variable("lat"), lat));
    check(nc_put_var_double(file, variable("lon"), lon));
}

static void load(const char *path) {
    check(nc_open(path, NC_WRITE, &file));
    check(nc_get_var_double(file, variable("wind"), &wind[0][0]));
    check(nc_get_var_double(file, variable("tendency"), &tendency[0][0]));
    check(nc_get_var_int(file, variable("steps_taken"), &steps_taken));
}

static void advance(double *x, double *last) {
    double now[COLUMNS];
    for (int i = 0; i < COLUMNS; i++) {
        double shear = x[(i + 1) % COLUMNS] - x[(i + COLUMNS - 2) % COLUMNS];
        now[i] = shear * x[(i + COLUMNS - 1) % COLUMNS] - x[i] + FORCING;
    }
    for (int i = 0; i < COLUMNS; i++) {
        x[i] += STEP * (steps_taken ? 1.5 * now[i] - 0.5 * last[i] : now[i]);
        last[i] = now[i];
    }
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "usage: rings FILE STEPS\n");
        return 2;
    }
    (access(argv[1], F_OK) ? create : load)(argv[1]);
    for (int left = atoi(argv[2]); left > 0; left--, steps_taken++)
        for (int j = 0; j < ROWS; j++) advance(wind[j], tendency[j]);
    check(nc_put_var_double(file, variable("wind"), &wind[0][0]));
    check(nc_put_var_double(file, variable("tendency"), &tendency[0][0]));
    check(nc_put_var_int(file, variable("steps_taken"), &steps_taken));
    check(nc_close(file));
    return 0;
}

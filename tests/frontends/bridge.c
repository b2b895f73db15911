// A stand-in for BridgeStan's C interface: rate ~ gamma(shape, 1), with one transformed parameter and one
// generated quantity.
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

const int bs_major_version = 2, bs_minor_version = 9, bs_patch_version = 0;

double *bs_model_construct(const char *data) {
  double *shape = malloc(sizeof *shape);
  *shape = atof(strchr(data, ':') + 1);
  return shape;
}

void bs_model_destruct(double *shape) { free(shape); }
int bs_param_unc_num(void) { return 1; }
int bs_param_num(double *shape, bool transformed, bool generated) { return 1 + transformed + generated; }
const char *bs_param_unc_names(void) { return "rate"; }

const char *bs_param_names(double *shape, bool transformed, bool generated) {
  const char *names[] = {"rate", "rate,pair:1", "rate,draw", "rate,pair:1,draw"};
  return names[transformed + 2 * generated];
}

int bs_param_constrain(double *shape, bool transformed, bool generated, double *point, double *values) {
  values[0] = exp(*point);
  if (transformed) values[1] = values[0] * values[0];
  return generated;
}

int bs_log_density_gradient(double *shape, bool propto, bool jacobian, double *point, double *value, double *slope) {
  *value = (*shape - 1 + jacobian) * *point - exp(*point);
  *slope = *shape - 1 + jacobian - exp(*point);
  return 0;
}

#define UNUSED(name) \
  int bs_##name(void) { return -1; }
UNUSED(free_error_msg) UNUSED(set_print_callback) UNUSED(name) UNUSED(model_info) UNUSED(param_unconstrain)
UNUSED(param_unconstrain_json) UNUSED(param_initialize) UNUSED(log_density) UNUSED(log_density_hessian)
UNUSED(log_density_hessian_vector_product)

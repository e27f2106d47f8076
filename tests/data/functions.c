/* AMPL external functions that use each part of the interface. The tests compile them against AMPL's funcadd.h. */
#include <math.h>
#include <string.h>
#include "funcadd.h"

static real fail(arglist *al, const char *prefix, const char *what, real x) {
  AmplExports *ae = al->AE;
  al->Errmsg = (char *)TempMem(al->TMI, 100);
  snprintf(al->Errmsg, 100, "%s%s %g", prefix, what, x);
  return 0;
}

static real logarithm(arglist *al) {
  real x = al->ra[0];
  if (x <= 0) return fail(al, "", "no logarithm of", x);
  if (al->derivs) al->derivs[0] = 1 / x;
  if (al->hes) al->hes[0] = -1 / (x * x);
  return log(x);
}

static real value_only(arglist *al) {
  if (al->derivs) fail(al, "'", "no slope at", al->ra[0]);
  return exp(al->ra[0]);
}

static real no_hessian(arglist *al) {
  if (al->derivs) al->derivs[0] = exp(al->ra[0]);
  if (al->hes) fail(al, "\"", "no curvature at", al->ra[0]);
  return exp(al->ra[0]);
}

/* power("square" or "plain", n, x) is funcinfo * x^n, squared on request. It trusts dig that n is constant. */
static real power(arglist *al) {
  real n = al->ra[al->at[1]] * (strcmp(al->sa[-al->at[0] - 1], "square") ? 1 : 2);
  real x = al->ra[al->at[2]], factor = *(real *)al->funcinfo;
  if (al->derivs && !(al->dig && al->dig[0] && !al->dig[1])) return NAN;
  if (al->derivs) al->derivs[1] = factor * n * pow(x, n - 1);
  if (al->hes) al->hes[2] = factor * n * (n - 1) * pow(x, n - 2);
  return factor * pow(x, n);
}

void funcadd(AmplExports *ae) {
  static real three = 3;
  addfunc("logarithm", (rfunc)logarithm, FUNCADD_REAL_VALUED, 1, 0);
  addfunc("value_only", (rfunc)value_only, FUNCADD_REAL_VALUED, 1, 0);
  addfunc("no_hessian", (rfunc)no_hessian, FUNCADD_REAL_VALUED, 1, 0);
  addfunc("power", (rfunc)power, FUNCADD_STRING_ARGS, 3, &three);
}

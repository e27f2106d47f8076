/* An AMPL library that counts how often it is entered while a call is under way. It needs no header. */
#include <unistd.h>

typedef struct { int n, nr, *at; double *ra; char **sa; double *derivs, *hes; } Arguments;
typedef struct { void *error; void (*add)(const char *, void *, int, int, void *, void *); } Exports;

int inside, overlaps, calls, loads;

static void stay(int microseconds) {
  if (__sync_fetch_and_add(&inside, 1)) __sync_fetch_and_add(&overlaps, 1);
  usleep(microseconds);
  __sync_fetch_and_sub(&inside, 1);
}

static double twice(Arguments *arguments) {
  __sync_fetch_and_add(&calls, 1);
  stay(200);
  if (arguments->derivs) arguments->derivs[0] = 2;
  if (arguments->hes) arguments->hes[0] = 0;
  return 2 * arguments->ra[0];
}

void funcadd_ASL(Exports *exports) {
  __sync_fetch_and_add(&loads, 1);
  stay(20000);
  exports->add("twice", twice, 0, 1, 0, exports);
}

/* FMI 2 or 3 around the small models in c_fmus.py. All state is in globals, as in many generated FMUs. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#if FMI == 2
#include "fmi2Functions.h"
static fmi2CallbackFunctions host;
#define SAY(status, text) host.logger(host.componentEnvironment, "test", status, "log", "%s", text)
#else
#include "fmi3Functions.h"
static fmi3LogMessageCallback host;
#define SAY(status, text) host(NULL, status, "log", text)
#endif

enum { OK, WARNING, DISCARD, ERROR };
static int finished;
static double reached_s; /* a step that finishes early lowers it */
static char text[64];

/* Gives x[], with a name for each variable's place in it, LENGTH(reference), and start, initialise and step. */
#include "model.h"

#define EACH(statement)                                                                                     \
    for (size_t k = 0, at = 0; k < n; k++)                                                                  \
        for (size_t e = 0, length = LENGTH(r[k]); e < length; e++, at++) statement;                         \
    return OK;

#if FMI == 2
#define API(name) fmi2##name
#define STATE(name) fmi2##name##FMUstate
#define COUNT
typedef fmi2Byte Byte;
#else
#define API(name) fmi3##name
#define STATE(name) fmi3##name##FMUState
#define COUNT , size_t count
typedef fmi3Byte Byte;
#endif

#define ACCESS(type)                                                                                        \
    API(Status) API(Get##type)(void *c, const unsigned r[], size_t n, API(type) v[] COUNT) {                \
        EACH(v[at] = x[r[k] + e])                                                                           \
    }                                                                                                       \
    API(Status) API(Set##type)(void *c, const unsigned r[], size_t n, const API(type) v[] COUNT) {          \
        EACH(x[r[k] + e] = v[at])                                                                           \
    }

ACCESS(Boolean)
API(Status) API(SetString)(void *c, const unsigned r[], size_t n, const API(String) v[] COUNT) {
    strncpy(text, v[0], sizeof text - 1);
    return OK;
}
API(Status) API(ExitInitializationMode)(void *c) { return initialise(); }
API(Status) API(Terminate)(void *c) { return OK; }
void API(FreeInstance)(void *c) {}
API(Status) STATE(Get)(void *c, void **s) { return *s = memcpy(malloc(sizeof x), x, sizeof x), OK; }
API(Status) STATE(Set)(void *c, void *s) { return memcpy(x, s, sizeof x), OK; }
API(Status) STATE(Free)(void *c, void **s) { return free(*s), OK; }
API(Status) STATE(Serialize)(void *c, void *s, Byte b[], size_t n) { return memcpy(b, s, n), OK; }

#if FMI == 2
ACCESS(Real)
ACCESS(Integer)
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *functions, int visible, int logging) {
    host = *functions;
    return start(logging) ? NULL : x;
}
fmi2Status fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double t, int has_end, double end) {
    return OK;
}
fmi2Status fmi2EnterInitializationMode(void *c) { return OK; }
fmi2Status fmi2DoStep(void *c, double t, double h, int final) {
    int status = (reached_s = t + h, step(t, h));
    return finished ? DISCARD : status;
}
fmi2Status fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value) { return *value = finished, OK; }
fmi2Status fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *value) { return *value = reached_s, OK; }
fmi2Status fmi2SerializedFMUstateSize(void *c, void *s, size_t *n) { return *n = sizeof x, OK; }
fmi2Status fmi2DeSerializeFMUstate(void *c, const Byte b[], size_t n, void **s) {
    return *s = memcpy(malloc(n), b, n), OK;
}
#else
static int configuring;
ACCESS(Float64)
ACCESS(Float32)
ACCESS(Int32)
ACCESS(UInt64)
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, bool visible, bool logging,
                                  bool events, bool early, const unsigned needed[], size_t n, void *environment,
                                  fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    host = log;
    return start(logging) ? NULL : x;
}
fmi3Status fmi3EnterConfigurationMode(void *c) { return configuring = 1, OK; }
fmi3Status fmi3ExitConfigurationMode(void *c) { return configuring ? (configuring = 0, OK) : ERROR; }
fmi3Status fmi3EnterInitializationMode(void *c, bool has_tolerance, double tolerance, double t, bool has_end,
                                       double end) {
    return configuring ? ERROR : OK;
}
fmi3Status fmi3DoStep(void *c, double t, double h, bool final, bool *event, bool *end, bool *early, double *reached) {
    int status = (reached_s = t + h, step(t, h));
    *event = *early = false, *end = finished, *reached = reached_s;
    return status;
}
fmi3Status fmi3SerializedFMUStateSize(void *c, void *s, size_t *n) { return *n = sizeof x, OK; }
fmi3Status fmi3DeserializeFMUState(void *c, const Byte b[], size_t n, void **s) {
    return *s = memcpy(malloc(n), b, n), OK;
}
#endif

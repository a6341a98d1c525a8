/* An FMI 2 co-simulation FMU whose work is done by packloop, in a Python process of its own.
 *
 * A request is the time, the step and the inputs, as doubles. The answer is a series of frames, each a kind, a
 * length and that many bytes. It ends with OUTPUTS or FAILED. server.py is the other end.
 */
#define _GNU_SOURCE
#include <ctype.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"
#include "model.h" /* CELLS, RESULTS, MODEL_GUID, SILENCE_MS and START_VALUES, written by the export */

#define TEXT_SIZE 4096
#define SERVER "packloop.orchestration.fmu.server"
enum { DONE, CLOSED, SILENT }; /* how a transfer ends */

#ifdef _WIN32
#include "child_windows.h"
#else
#include "child_posix.h"
#endif

enum { ALIVE, OUTPUTS, WARNED, FAILED, STOPPED };
enum { INPUTS = 4 * CELLS + 2, VARIABLES = INPUTS + RESULTS };

typedef struct {
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[256], resources[TEXT_SIZE], python[TEXT_SIZE];
    Child child;
    int running, failed, stopped;
    double reached_s;
    double request[2 + VARIABLES]; /* the time and the step, then the variables by value reference */
} Instance;

static fmi2Status say(Instance *self, fmi2Status status, const char *format, ...) {
    char text[3 * TEXT_SIZE], escaped[6 * TEXT_SIZE], *out = escaped;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    /* FMI gives # a meaning, and hosts differ in whether they fill in a format's arguments. */
    for (const char *in = text; *in; in++) {
        if (*in == '%' || *in == '#') *out++ = *in;
        *out++ = *in;
    }
    *out = 0;
    const char *category = status == fmi2Error ? "logStatusError" : "logStatusWarning";
    if (self->logger) self->logger(self->environment, self->name, status, category, escaped);
    return status;
}

static void stop(Instance *self, int grace_ms) {
    if (self->running) child_end(&self->child, grace_ms);
    self->running = 0;
}

static fmi2Status fail(Instance *self) {
    self->failed = 1;
    stop(self, 0);
    return fmi2Error;
}

static fmi2Status lost(Instance *self, int how) {
    char ending[64] = "gave no sign of life", words[TEXT_SIZE / 2];
    if (how == CLOSED) child_describe_end(&self->child, ending, sizeof ending);
    child_last_words(&self->child, words, sizeof words);
    say(self, fmi2Error, "packloop's Python (%s) %s. Set PACKLOOP_PYTHON to use another. %s", self->python, ending,
        words);
    return fail(self);
}

static fmi2Status await_outputs(Instance *self, int silence_ms) {
    fmi2Status status = fmi2OK;
    for (;;) {
        uint32_t head[2];
        char text[TEXT_SIZE] = "";
        int how = child_read(&self->child, head, sizeof head, silence_ms);
        if (how != DONE) return lost(self, how);
        uint32_t kind = head[0], length = head[1];
        if (kind == OUTPUTS ? length != RESULTS * sizeof(double) : kind > STOPPED || length >= TEXT_SIZE) {
            say(self, fmi2Error, "%s does not answer as packloop does. Export the FMU again.", self->python);
            return fail(self);
        }
        void *place = kind == OUTPUTS ? (void *)&self->request[2 + INPUTS] : text;
        how = child_read(&self->child, place, length, silence_ms);
        if (how != DONE) return lost(self, how);
        if (kind == OUTPUTS) return self->stopped ? fmi2Discard : status;
        if (kind != ALIVE) status = say(self, kind == FAILED ? fmi2Error : fmi2Warning, "%s", text);
        if (kind == FAILED) return fail(self);
        if (kind == STOPPED) self->stopped = 1;
    }
}

/* The one that the user names, else the one that made the FMU, else the one on the PATH. */
static void choose_python(Instance *self) {
    char path[TEXT_SIZE + 16];
    if (read_environment("PACKLOOP_PYTHON", self->python, TEXT_SIZE)) return;
    snprintf(path, sizeof path, "%s/python.txt", self->resources);
    FILE *file = open_file(path), *python = NULL;
    if (file && fgets(self->python, TEXT_SIZE, file)) {
        self->python[strcspn(self->python, "\r\n")] = 0;
        python = open_file(self->python);
    }
    if (file) fclose(file);
    if (python) fclose(python);
    else strcpy(self->python, PYTHON_ON_PATH);
}

static void path_of_uri(const char *uri, char *path) {
    size_t length = 0;
    unsigned code;
    if (!strncmp(uri, "file://localhost/", 17)) uri += 16;
    else if (!strncmp(uri, "file:///", 8)) uri += 7;
    else if (!strncmp(uri, "file:", 5)) uri += 5;
    const char *drive = uri + strspn(uri, "/");
    if (HAS_DRIVES && drive[0] && drive[1] == ':') uri = drive;
    for (; *uri && length < TEXT_SIZE - 1; uri++) {
        int is_escape = *uri == '%' && isxdigit((unsigned char)uri[1]) && isxdigit((unsigned char)uri[2]);
        if (is_escape && sscanf(uri + 1, "%2x", &code) == 1) path[length++] = (char)code, uri += 2;
        else path[length++] = *uri;
    }
    while (length > 1 && (path[length - 1] == '/' || path[length - 1] == '\\')) length--;
    path[length] = 0;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c) {
    static const double start_values[VARIABLES] = {START_VALUES};
    Instance *self = c;
    if (!self) return fmi2Error;
    stop(self, 2000);
    self->failed = self->stopped = 0;
    memcpy(self->request + 2, start_values, sizeof start_values);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging) {
    Instance *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    if (functions) self->logger = functions->logger, self->environment = functions->componentEnvironment;
    snprintf(self->name, sizeof self->name, "%s", name ? name : "packloop");
    const char *fault = type != fmi2CoSimulation      ? "this FMU is for co-simulation only"
                        : !guid || strcmp(guid, MODEL_GUID) ? "the GUID is not this library's"
                        : !resources                  ? "the host did not say where the FMU's resources are"
                                                      : NULL;
    if (fault) {
        say(self, fmi2Error, "%s", fault);
        free(self);
        return NULL;
    }
    path_of_uri(resources, self->resources);
    fmi2Reset(self);
    return self;
}

void fmi2FreeInstance(fmi2Component c) {
    fmi2Reset(c);
    free(c);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    Instance *self = c;
    char cause[256];
    if (!self || self->running || self->failed) return fmi2Error;
    choose_python(self);
    if (!child_start(&self->child, self->python, self->resources, cause, sizeof cause)) {
        say(self, fmi2Error, "Python cannot be started as %s: %s. Set PACKLOOP_PYTHON to a Python that has packloop.",
            self->python, cause);
        return fail(self);
    }
    self->running = 1;
    return await_outputs(self, SILENCE_MS + 20000); /* a cold start is slow */
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time_s, fmi2Real step_s, fmi2Boolean no_rollback) {
    Instance *self = c;
    if (!self) return fmi2Error;
    if (!self->running || self->stopped) return say(self, fmi2Error, "fmi2DoStep needs an FMU that is running");
    self->request[0] = time_s, self->request[1] = step_s, self->reached_s = time_s + step_s;
    int how = child_write(&self->child, self->request, (2 + INPUTS) * sizeof(double), SILENCE_MS);
    return how == DONE ? await_outputs(self, SILENCE_MS) : lost(self, how);
}

fmi2Status fmi2Terminate(fmi2Component c) {
    if (c) stop(c, 2000);
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
    Instance *self = c;
    if (!self) return fmi2Error;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VARIABLES) return say(self, fmi2Error, "there is no variable %u", references[k]);
        values[k] = self->request[2 + references[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[]) {
    Instance *self = c;
    if (!self) return fmi2Error;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VARIABLES) return say(self, fmi2Error, "there is no variable %u", references[k]);
        self->request[2 + references[k]] = values[k];
    }
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (!c || kind != fmi2Terminated) return fmi2Discard;
    *value = ((Instance *)c)->stopped;
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Instance *)c)->reached_s;
    return fmi2OK;
}

/* The rest of FMI: what needs no work, the types of which there is no variable, and what is not offered. */
#define ANSWER(status, name, ...) \
    fmi2Status name(fmi2Component c, ##__VA_ARGS__) { return status; }
#define NO_VARIABLES(type)                                                                                       \
    ANSWER(n ? fmi2Error : fmi2OK, fmi2Get##type, const fmi2ValueReference r[], size_t n, fmi2##type v[])        \
    ANSWER(n ? fmi2Error : fmi2OK, fmi2Set##type, const fmi2ValueReference r[], size_t n, const fmi2##type v[])

ANSWER(fmi2OK, fmi2SetDebugLogging, fmi2Boolean on, size_t n, const fmi2String categories[])
ANSWER(fmi2OK, fmi2SetupExperiment, fmi2Boolean a, fmi2Real tolerance, fmi2Real start, fmi2Boolean b, fmi2Real end)
ANSWER(fmi2OK, fmi2EnterInitializationMode)
NO_VARIABLES(Integer)
NO_VARIABLES(Boolean)
NO_VARIABLES(String)
ANSWER(fmi2Discard, fmi2GetStatus, const fmi2StatusKind kind, fmi2Status *value)
ANSWER(fmi2Discard, fmi2GetIntegerStatus, const fmi2StatusKind kind, fmi2Integer *value)
ANSWER(fmi2Discard, fmi2GetStringStatus, const fmi2StatusKind kind, fmi2String *value)
ANSWER(fmi2Error, fmi2CancelStep)
ANSWER(fmi2Error, fmi2GetFMUstate, fmi2FMUstate *state)
ANSWER(fmi2Error, fmi2SetFMUstate, fmi2FMUstate state)
ANSWER(fmi2Error, fmi2FreeFMUstate, fmi2FMUstate *state)
ANSWER(fmi2Error, fmi2SerializedFMUstateSize, fmi2FMUstate state, size_t *size)
ANSWER(fmi2Error, fmi2SerializeFMUstate, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
ANSWER(fmi2Error, fmi2DeSerializeFMUstate, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
ANSWER(fmi2Error, fmi2GetDirectionalDerivative, const fmi2ValueReference unknown[], size_t m,
       const fmi2ValueReference known[], size_t n, const fmi2Real seed[], fmi2Real result[])
ANSWER(fmi2Error, fmi2SetRealInputDerivatives, const fmi2ValueReference r[], size_t n, const fmi2Integer order[],
       const fmi2Real v[])
ANSWER(fmi2Error, fmi2GetRealOutputDerivatives, const fmi2ValueReference r[], size_t n, const fmi2Integer order[],
       fmi2Real v[])

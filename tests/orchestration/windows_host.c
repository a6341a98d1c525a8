/* An FMI host for Windows. Started with arguments, as the FMU starts Python, it stands in for that instead. */
#include <fcntl.h>
#include <io.h>
#include <stdarg.h>
#include <stdio.h>
#include <windows.h>

#include "fmi2FunctionTypes.h"
#include "model.h"

static void answer(double value) {
    struct { unsigned kind, length; double values[CELLS]; } frame = {1, sizeof frame.values, {value}};
    _write(0, &frame, sizeof frame);
}

static int stand_in(const char *resources) {
    double request[4 * CELLS + 4];
    if (!SetCurrentDirectoryA(resources) || _access("scenario.yaml", 0)) return 5;
    _setmode(0, _O_BINARY);
    answer(0);
    _read(0, request, sizeof request);
    answer(request[4 * CELLS + 3] / 10);
    _read(0, request, sizeof request);
    if (!strcmp(getenv("CASE"), "freezes")) Sleep(INFINITE);
    fputs("last words", stderr);
    return 7;
}

static void print(void *environment, fmi2String name, fmi2Status status, fmi2String category, fmi2String text, ...) {
    printf("log %s\n", text);
}

int main(int count, char **arguments) {
    if (count > 1) return stand_in(arguments[count - 1]);
    HMODULE library = LoadLibraryA("fmu\\binaries\\win64\\control.dll");
    if (!library) return 1;
#define CALL(name) ((name##TYPE *)GetProcAddress(library, #name))
    char uri[MAX_PATH + 8] = "file:///", *cases[] = {"missing", "dies", "freezes"};
    GetFullPathNameA("fmu\\resources\\", MAX_PATH, uri + 8, NULL);
    fmi2CallbackFunctions functions = {print};
    for (int k = 0; k < 3; k++) {
        SetEnvironmentVariableA("CASE", cases[k]);
        SetEnvironmentVariableA("PACKLOOP_PYTHON", k ? "host.exe" : "C:\\nowhere\\python.exe");
        void *c = CALL(fmi2Instantiate)("control", fmi2CoSimulation, MODEL_GUID, uri, &functions, 0, 0);
        unsigned forecast = 4 * CELLS + 1, reference = forecast + 1;
        double value = 25;
        int started = CALL(fmi2ExitInitializationMode)(c);
        if (started) {
            printf("%s: start %d\n", cases[k], started);
        } else {
            CALL(fmi2SetReal)(c, &forecast, 1, &value);
            int first = CALL(fmi2DoStep)(c, 0, 0.1, 1);
            CALL(fmi2GetReal)(c, &reference, 1, &value);
            int second = CALL(fmi2DoStep)(c, 0.1, 0.1, 1);
            printf("%s: start 0, step %d, reference %g, step %d\n", cases[k], first, value, second);
        }
        CALL(fmi2FreeInstance)(c);
    }
    return 0;
}

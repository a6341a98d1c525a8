/* The Python process on Windows. Its standard input is a named pipe, since only those have time-outs. */
#include <windows.h>

#define PYTHON_ON_PATH "python"
#define HAS_DRIVES 1

typedef struct {
    HANDLE process, pipe, log, event;
} Child;

static wchar_t *widen(const char *text, wchar_t *wide, int size) {
    if (!MultiByteToWideChar(CP_UTF8, 0, text, -1, wide, size)) wide[0] = 0;
    return wide;
}

static FILE *open_file(const char *path) {
    wchar_t wide[TEXT_SIZE];
    return _wfopen(widen(path, wide, TEXT_SIZE), L"rb");
}

static int read_environment(const char *name, char *value, size_t size) {
    wchar_t wide_name[64], wide[TEXT_SIZE];
    DWORD length = GetEnvironmentVariableW(widen(name, wide_name, 64), wide, TEXT_SIZE);
    return length && length < TEXT_SIZE && WideCharToMultiByte(CP_UTF8, 0, wide, -1, value, (int)size, NULL, NULL);
}

static void release(HANDLE handle) {
    if (handle && handle != INVALID_HANDLE_VALUE) CloseHandle(handle);
}

static int child_start(Child *child, char *python, char *resources, char *cause, size_t size) {
    SECURITY_ATTRIBUTES inherited = {sizeof inherited, NULL, TRUE};
    STARTUPINFOW start = {sizeof start};
    PROCESS_INFORMATION started = {0};
    char name[96], line[2 * TEXT_SIZE + 64];
    wchar_t command[2 * TEXT_SIZE + 64], folder[MAX_PATH + 1] = L".", log[MAX_PATH + 1] = L"";
    const DWORD both = GENERIC_READ | GENERIC_WRITE;

    snprintf(name, sizeof name, "\\\\.\\pipe\\packloop-%lu-%p-%lu", GetCurrentProcessId(), (void *)child,
             GetTickCount());
    child->pipe = CreateNamedPipeA(name, PIPE_ACCESS_DUPLEX | FILE_FLAG_OVERLAPPED | FILE_FLAG_FIRST_PIPE_INSTANCE,
                                   PIPE_REJECT_REMOTE_CLIENTS, 1, 1 << 16, 1 << 16, 0, NULL);
    GetTempPathW(MAX_PATH, folder);
    GetTempFileNameW(folder, L"pl", 0, log);
    child->log = CreateFileW(log, both, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE, &inherited,
                             CREATE_ALWAYS, FILE_FLAG_DELETE_ON_CLOSE, NULL);
    child->event = CreateEventW(NULL, TRUE, FALSE, NULL);
    start.dwFlags = STARTF_USESTDHANDLES;
    start.hStdOutput = start.hStdError = child->log;
    start.hStdInput = CreateFileA(name, both, 0, &inherited, OPEN_EXISTING, 0, NULL);
    snprintf(line, sizeof line, "\"%s\" -P -m " SERVER " \"%s\"", python, resources);
    int ok = child->pipe != INVALID_HANDLE_VALUE && start.hStdInput != INVALID_HANDLE_VALUE &&
             CreateProcessW(NULL, widen(line, command, sizeof command / sizeof *command), NULL, NULL, TRUE,
                            CREATE_NO_WINDOW | CREATE_NEW_PROCESS_GROUP, NULL, NULL, &start, &started);
    if (!ok) {
        DWORD error = GetLastError();
        int missing = error == ERROR_FILE_NOT_FOUND || error == ERROR_PATH_NOT_FOUND;
        snprintf(cause, size, missing ? "No such file" : "Windows error %lu", error);
        release(child->pipe), release(child->log), release(child->event);
    }
    release(start.hStdInput), release(started.hThread);
    child->process = started.hProcess;
    return ok;
}

static int transfer(Child *child, char *data, size_t size, int silence_ms, int reading) {
    while (size) {
        OVERLAPPED pending = {0};
        HANDLE either[] = {pending.hEvent = child->event, child->process};
        DWORD moved = 0, woken = WAIT_OBJECT_0;
        BOOL done = reading ? ReadFile(child->pipe, data, (DWORD)size, NULL, &pending)
                            : WriteFile(child->pipe, data, (DWORD)size, NULL, &pending);
        if (!done && GetLastError() != ERROR_IO_PENDING) return CLOSED;
        if (!done && (woken = WaitForMultipleObjects(2, either, FALSE, silence_ms)) != WAIT_OBJECT_0)
            CancelIo(child->pipe);
        if (!GetOverlappedResult(child->pipe, &pending, &moved, TRUE)) return woken == WAIT_TIMEOUT ? SILENT : CLOSED;
        data += moved, size -= moved;
    }
    return DONE;
}

static int child_read(Child *child, void *data, size_t size, int ms) { return transfer(child, data, size, ms, 1); }
static int child_write(Child *child, void *data, size_t size, int ms) { return transfer(child, data, size, ms, 0); }

static void child_describe_end(Child *child, char *text, size_t size) {
    DWORD status;
    if (WaitForSingleObject(child->process, 1000) == WAIT_OBJECT_0 && GetExitCodeProcess(child->process, &status))
        snprintf(text, size, "exited with status %lu", status);
    else snprintf(text, size, "has gone");
}

static void child_last_words(Child *child, char *text, size_t size) {
    DWORD whole = GetFileSize(child->log, NULL), length = 0;
    OVERLAPPED from = {0};
    from.Offset = whole >= size ? whole - (DWORD)size + 1 : 0;
    if (!ReadFile(child->log, text, (DWORD)size - 1, &length, &from)) length = 0;
    text[length] = 0;
}

static void child_end(Child *child, int grace_ms) {
    release(child->pipe);
    if (WaitForSingleObject(child->process, grace_ms) != WAIT_OBJECT_0) TerminateProcess(child->process, 1);
    release(child->process), release(child->log), release(child->event);
}

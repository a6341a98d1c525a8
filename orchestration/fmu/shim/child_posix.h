/* The Python process on Linux and macOS. Its standard input is a socket, which unlike a pipe need not raise SIGPIPE. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define PYTHON_ON_PATH "python3"
#define HAS_DRIVES 0
#ifdef __APPLE__
#include <crt_externs.h>
#define environ (*_NSGetEnviron()) /* a shared library has no other way to it */
#else
extern char **environ;
#endif
#ifndef MSG_NOSIGNAL
#define MSG_NOSIGNAL 0 /* an older macOS has only SO_NOSIGPIPE */
#endif

typedef struct {
    pid_t pid; /* 0 once it has been waited for */
    int socket, status;
    FILE *log;
} Child;

static FILE *open_file(const char *path) { return fopen(path, "rb"); }

static int read_environment(const char *name, char *value, size_t size) {
    const char *found = getenv(name);
    return found && snprintf(value, size, "%s", found) > 0;
}

static int open_sockets(int ends[2]) {
#ifdef SOCK_CLOEXEC
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) return 0;
#else
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) return 0;
    fcntl(ends[0], F_SETFD, FD_CLOEXEC), fcntl(ends[1], F_SETFD, FD_CLOEXEC);
#endif
#ifdef SO_NOSIGPIPE
    setsockopt(ends[0], SOL_SOCKET, SO_NOSIGPIPE, &(int){1}, sizeof(int));
#endif
    return 1;
}

static int child_start(Child *child, char *python, char *resources, char *cause, size_t size) {
    char *command[] = {python, "-P", "-m", SERVER, resources, NULL};
    int ends[2], error;
    if (!(child->log = tmpfile()) || !open_sockets(ends)) {
        error = errno;
    } else {
        posix_spawn_file_actions_t files;
        posix_spawnattr_t attributes;
        fcntl(fileno(child->log), F_SETFD, FD_CLOEXEC);
        posix_spawn_file_actions_init(&files);
        posix_spawn_file_actions_adddup2(&files, ends[1], 0);
        posix_spawn_file_actions_adddup2(&files, fileno(child->log), 1);
        posix_spawn_file_actions_adddup2(&files, fileno(child->log), 2);
        posix_spawnattr_init(&attributes);
        posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP); /* the host's Ctrl-C is not for it */
        error = posix_spawnp(&child->pid, python, &files, &attributes, command, environ);
        posix_spawnattr_destroy(&attributes);
        posix_spawn_file_actions_destroy(&files);
        close(ends[1]);
        child->socket = ends[0], child->status = -1;
        if (!error) return 1;
        close(ends[0]);
    }
    if (child->log) fclose(child->log);
    snprintf(cause, size, "%s", strerror(error));
    return 0;
}

static int transfer(Child *child, char *data, size_t size, int silence_ms, short direction) {
    /* In short waits, so that neither the host's signals nor a pause of both processes upset the count. */
    for (int waited_ms = 0; size;) {
        struct pollfd wanted = {child->socket, direction, 0};
        int ready = poll(&wanted, 1, 10);
        if (ready <= 0) {
            if ((waited_ms += ready ? 1 : 10) > silence_ms) return SILENT;
            continue;
        }
        ssize_t moved = direction == POLLIN ? recv(child->socket, data, size, MSG_DONTWAIT)
                                            : send(child->socket, data, size, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (moved > 0) data += moved, size -= moved, waited_ms = 0;
        else if (!moved || (errno != EINTR && errno != EAGAIN)) return CLOSED;
    }
    return DONE;
}

static int child_read(Child *child, void *data, size_t size, int ms) { return transfer(child, data, size, ms, POLLIN); }
static int child_write(Child *child, void *data, size_t size, int ms) {
    return transfer(child, data, size, ms, POLLOUT);
}

static int has_ended(Child *child, int within_ms) {
    for (; child->pid; within_ms -= 5) {
        if (waitpid(child->pid, &child->status, WNOHANG)) child->pid = 0; /* or the host has waited for it */
        else if (within_ms <= 0) return 0;
        else poll(NULL, 0, 5);
    }
    return 1;
}

static void child_describe_end(Child *child, char *text, size_t size) {
    if (!has_ended(child, 1000) || child->status == -1) snprintf(text, size, "has gone");
    else if (WIFSIGNALED(child->status)) snprintf(text, size, "was killed by signal %d", WTERMSIG(child->status));
    else snprintf(text, size, "exited with status %d", WEXITSTATUS(child->status));
}

static void child_last_words(Child *child, char *text, size_t size) {
    struct stat log;
    off_t from = !fstat(fileno(child->log), &log) && log.st_size >= (off_t)size ? log.st_size - size + 1 : 0;
    ssize_t length = pread(fileno(child->log), text, size - 1, from);
    text[length > 0 ? length : 0] = 0;
}

static void child_end(Child *child, int grace_ms) {
    shutdown(child->socket, SHUT_RDWR); /* reaches it even if a fork of the host holds the socket too */
    close(child->socket);
    if (!has_ended(child, grace_ms)) {
        kill(-child->pid, SIGKILL);
        has_ended(child, 2000);
    }
    fclose(child->log);
}

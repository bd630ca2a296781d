/* Preloaded into the real binary, to bend what lies under it. Each part is off unless its variable is set.
 *
 * SHIM_DISK       a folder: writes, syncs, renames and removals under it are steps, counted from 1
 *   SHIM_FAIL     "FIRST LAST ERRNO": those steps fail. With ERRNO 0 the process is killed instead
 *   SHIM_TRACE    a file that gets a line for each step
 *   SHIM_STALL    a file: while it exists, syncs wait
 *   SHIM_BROKEN   a file: while it exists, syncs fail
 *   SHIM_NO_SYNC  syncs do nothing for the files whose paths have this in them
 * SHIM_CLOCK      a file with the seconds to add to the wall clock
 * SHIM_HOSTS      a file of "NAME ADDRESS" lines, in place of every name server.
 *                 A lookup waits for as long as its name has the address "hang"
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static atomic_long steps;

static bool is_watched(const char *path) {
    const char *disk = getenv("SHIM_DISK");
    return disk && strncmp(path, disk, strlen(disk)) == 0;
}

static bool path_fails(const char *call, const char *path) {
    if (!is_watched(path)) return false;
    long step = ++steps, first = 0, last = 0;
    int error = 0;
    if (getenv("SHIM_FAIL")) sscanf(getenv("SHIM_FAIL"), "%ld %ld %d", &first, &last, &error);
    bool fails = first <= step && step <= last;
    FILE *trace = getenv("SHIM_TRACE") ? fopen(getenv("SHIM_TRACE"), "a") : NULL;
    if (trace) {
        fprintf(trace, "%ld %s %s%s\n", step, call, path, fails ? " FAILED" : "");
        fclose(trace);
    }
    if (fails && error == 0) raise(SIGKILL);
    /* A real disk takes its time to fail, so other threads are by then waiting for this step. */
    if (step == first) usleep(30000);
    errno = error;
    return fails;
}

static const char *path_of(int fd) {
    static _Thread_local char path[4096];
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, sizeof path - 1);
    path[length > 0 ? length : 0] = 0;
    return path;
}

static bool fails(const char *call, int fd) { return path_fails(call, path_of(fd)); }

static int sync_with(int (*real)(int), const char *call, int fd) {
    if (fails(call, fd)) return -1;
    while (getenv("SHIM_STALL") && access(getenv("SHIM_STALL"), F_OK) == 0) usleep(1000);
    if (getenv("SHIM_BROKEN") && access(getenv("SHIM_BROKEN"), F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    return getenv("SHIM_NO_SYNC") && strstr(path_of(fd), getenv("SHIM_NO_SYNC")) ? 0 : real(fd);
}

int fsync(int fd) { return sync_with(REAL(fsync), "fsync", fd); }
int fdatasync(int fd) { return sync_with(REAL(fdatasync), "fdatasync", fd); }
int ftruncate64(int fd, off64_t size) { return fails("truncate", fd) ? -1 : REAL(ftruncate64)(fd, size); }
int rename(const char *from, const char *to) { return path_fails("rename", to) ? -1 : REAL(rename)(from, to); }
int unlink(const char *path) { return path_fails("unlink", path) ? -1 : REAL(unlink)(path); }

int sync_file_range(int fd, off64_t offset, off64_t size, unsigned flags) {
    return fails("sync_file_range", fd) ? -1 : REAL(sync_file_range)(fd, offset, size, flags);
}

ssize_t write(int fd, const void *bytes, size_t size) {
    return fails("write", fd) ? -1 : REAL(write)(fd, bytes, size);
}

/* A write that fails leaves its first half behind, as a real one may. */
ssize_t pwrite64(int fd, const void *bytes, size_t size, off64_t offset) {
    if (!fails("pwrite", fd)) return REAL(pwrite64)(fd, bytes, size, offset);
    int error = errno;
    REAL(pwrite64)(fd, bytes, size / 2, offset);
    errno = error;
    return -1;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    static __typeof__(clock_gettime) *_Atomic real;
    if (!real) real = REAL(clock_gettime);
    int result = real(clock, time);
    FILE *file = clock == CLOCK_REALTIME && getenv("SHIM_CLOCK") ? fopen(getenv("SHIM_CLOCK"), "r") : NULL;
    long step = 0;
    if (file && fscanf(file, "%ld", &step) == 1) time->tv_sec += step;
    if (file) fclose(file);
    return result;
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    if (!getenv("SHIM_HOSTS")) return REAL(getaddrinfo)(name, service, hints, found);
    FILE *hosts = fopen(getenv("SHIM_HOSTS"), "r");
    struct addrinfo numeric = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM}, **end = found;
    char known[256], address[64];
    bool hangs = false;
    *found = NULL;
    while (hosts && fscanf(hosts, "%255s %63s", known, address) == 2) {
        if (strcmp(known, name) != 0) continue;
        hangs |= strcmp(address, "hang") == 0;
        if (REAL(getaddrinfo)(address, service, &numeric, end) == 0) end = &(*end)->ai_next;
    }
    if (hosts) fclose(hosts);
    if (hangs) {
        sleep(1);
        return getaddrinfo(name, service, hints, found);
    }
    return *found ? 0 : EAI_NONAME;
}

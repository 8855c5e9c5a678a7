/* Preloaded into pmr: a daemon aborts as it starts, if the link $SABOTAGE leads to its binary. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

pid_t setsid(void) {
    struct stat own, doomed;
    const char *path = getenv("SABOTAGE");
    if (path && stat(path, &doomed) == 0 && stat("/proc/self/exe", &own) == 0 &&
        own.st_ino == doomed.st_ino)
        abort();
    return syscall(SYS_setsid);
}

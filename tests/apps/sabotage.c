/* Preloaded into pmr. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* If there is a FIFO $GATE, a rehearsal begins only when somebody has opened and closed it. */
__attribute__((constructor)) static void wait_at_gate(int argc, char **argv) {
    const char *path = getenv("GATE");
    char byte;
    if (path && strcmp(argv[argc - 1], "--rehearse") == 0 && access(path, F_OK) == 0 &&
        read(open(path, O_RDONLY | O_CLOEXEC), &byte, 1) < 0)
        abort();
}

/* A daemon aborts as it starts, if the link $SABOTAGE leads to its binary. */
pid_t setsid(void) {
    struct stat own, doomed;
    const char *path = getenv("SABOTAGE");
    if (path && stat(path, &doomed) == 0 && stat("/proc/self/exe", &own) == 0 &&
        own.st_ino == doomed.st_ino)
        abort();
    return syscall(SYS_setsid);
}

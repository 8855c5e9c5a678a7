// A library that the tests load into pmr with LD_PRELOAD, to make it pause or crash at chosen
// points.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

// If the FIFO $REHEARSAL_GATE exists, `pmr daemon --rehearse` waits until a test has opened the FIFO
// for writing and closed it.
__attribute__((constructor)) static void wait_at_gate(int argc, char **argv) {
    const char *path = getenv("REHEARSAL_GATE");
    if (!path || strcmp(argv[argc - 1], "--rehearse") != 0 || access(path, F_OK) != 0)
        return;

    char byte;
    if (read(open(path, O_RDONLY | O_CLOEXEC), &byte, 1) < 0)
        abort();
}

// A daemon calls setsid as it starts. This version aborts the daemon if the symlink
// $CRASHING_BINARY points to the daemon's executable.
pid_t setsid(void) {
    struct stat self, crashing;
    const char *path = getenv("CRASHING_BINARY");
    if (path && stat(path, &crashing) == 0 && stat("/proc/self/exe", &self) == 0 &&
        self.st_ino == crashing.st_ino)
        abort();
    return syscall(SYS_setsid);
}

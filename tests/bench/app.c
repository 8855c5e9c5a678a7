/* The benchmark's apps, and the minimal stand-ins for a supervisor.
 *
 *   app sleep FIFO          reports in FIFO that it runs, and then sleeps
 *   app print FIFO LINES    reports in FIFO; on each SIGUSR1, prints LINES lines of 100 bytes and
 *                           reports again
 *   app loop COUNT ARGV...  keeps COUNT processes of ARGV running, each with a log file
 *   app share PORT ARGV...  executes ARGV, with its own SO_REUSEPORT listener as descriptor 3
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

extern char **environ;

/* Writes the pid and the monotonic time in nanoseconds to the FIFO. */
static void report(const char *fifo) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int out = open(fifo, O_WRONLY);
    if (out < 0) err(1, "%s", fifo);
    dprintf(out, "%d %ld%09ld\n", getpid(), now.tv_sec, now.tv_nsec);
    close(out);
}

static void print(const char *fifo, long lines) {
    char line[100];
    memset(line, 'x', sizeof line);
    line[99] = '\n';

    sigset_t start_signal;
    sigemptyset(&start_signal);
    sigaddset(&start_signal, SIGUSR1);
    sigprocmask(SIG_BLOCK, &start_signal, NULL);

    report(fifo);
    while (sigwaitinfo(&start_signal, NULL) > 0) {
        for (long number = 1; number <= lines; number++) {
            /* The benchmark recognises the last line by its '$'. */
            line[98] = number == lines ? '$' : 'x';
            fwrite_unlocked(line, 1, sizeof line, stdout);
        }
        fflush(stdout);
        report(fifo);
    }
}

static void loop(long count, char **argv) {
    /* After the first `count` processes, another one starts each time that one exits. */
    for (long number = 0; number < count || wait(NULL) > 0; number++) {
        char log[32];
        snprintf(log, sizeof log, "%ld.log", number % count);
        posix_spawn_file_actions_t actions;
        posix_spawn_file_actions_init(&actions);
        posix_spawn_file_actions_addopen(&actions, 1, log, O_WRONLY | O_APPEND | O_CREAT, 0644);
        posix_spawn_file_actions_adddup2(&actions, 1, 2);
        if (posix_spawn(NULL, argv[0], &actions, NULL, argv, environ)) errx(1, "%s", argv[0]);
        posix_spawn_file_actions_destroy(&actions);
    }
}

static void share(int port, char **argv) {
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int on = 1;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (setsockopt(listener, SOL_SOCKET, SO_REUSEPORT, &on, sizeof on) ||
        bind(listener, (struct sockaddr *)&address, sizeof address) || dup2(listener, 3) < 0)
        err(1, "port %d", port);
    execvp(argv[0], argv);
    err(1, "%s", argv[0]);
}

int main(int argc, char **argv) {
    const char *mode = argc > 2 ? argv[1] : "";
    if (!strcmp(mode, "sleep")) {
        report(argv[2]);
        pause();
    } else if (argc > 3 && !strcmp(mode, "print")) {
        print(argv[2], atol(argv[3]));
    } else if (argc > 3 && !strcmp(mode, "loop")) {
        loop(atol(argv[2]), argv + 3);
    } else if (argc > 3 && !strcmp(mode, "share")) {
        share(atoi(argv[2]), argv + 3);
    }
    return 1;
}

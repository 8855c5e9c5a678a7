/* The apps of the benchmark, and the least that could stand in for a supervisor.
 *
 *   app sleep FIFO          says in FIFO that it runs, and sleeps
 *   app print FIFO LINES    the same, but on each SIGUSR1 prints LINES lines of 100 bytes
 *   app loop COUNT ARGV...  keeps COUNT of ARGV running, each with a log file
 *   app share PORT ARGV...  becomes ARGV, with an SO_REUSEPORT listener of its own as descriptor 3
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
    sigset_t cue;
    sigemptyset(&cue);
    sigaddset(&cue, SIGUSR1);
    sigprocmask(SIG_BLOCK, &cue, NULL);
    for (report(fifo); sigwaitinfo(&cue, NULL) > 0; report(fifo)) {
        for (long number = 1; number <= lines; number++) {
            line[98] = number == lines ? '$' : 'x';
            fwrite_unlocked(line, 1, sizeof line, stdout);
        }
        fflush(stdout);
    }
}

static void loop(long count, char **argv) {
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
    int on = 1, listener = socket(AF_INET, SOCK_STREAM, 0);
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

// A compiled HTTP server with no signal handling, so any stop signal cuts off its requests.
#include <arpa/inet.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static void *handle_client(void *argument) {
    int client = (int)(intptr_t)argument;
    char request[1024] = "", response[128];
    size_t length = 0;
    ssize_t received = 1;

    while (received > 0 && !strstr(request, "\r\n\r\n")) {
        received = read(client, request + length, sizeof request - 1 - length);
        length += received > 0 ? (size_t)received : 0;
    }
    if (received > 0) {
        if (strstr(request, "GET /slow "))
            usleep(200 * 1000);
        int size = snprintf(response, sizeof response,
                            "HTTP/1.0 200 OK\r\nContent-Length: 10\r\n\r\n%10d", getpid());
        send(client, response, (size_t)size, MSG_NOSIGNAL);
    }
    close(client);
    return NULL;
}

int main(void) {
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons((uint16_t)atoi(getenv("PORT"))),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    int on = 1;

    setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 16)) {
        perror("cannot listen");
        return 1;
    }
    for (;;) {
        pthread_t thread;
        int client = accept(listener, NULL, NULL);
        if (client < 0 || pthread_create(&thread, NULL, handle_client, (void *)(intptr_t)client)) {
            perror("cannot accept");
            return 1;
        }
        pthread_detach(thread);
    }
}

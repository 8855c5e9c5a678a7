// Listens on 127.0.0.1:$PORT for a moment and exits, so that a cluster of it is always launching.
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(void) {
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons((uint16_t)atoi(getenv("PORT"))),
        .sin_addr = {htonl(INADDR_LOOPBACK)},
    };
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 8))
        perror("bind");
    else
        puts("bound");
    usleep(20 * 1000);
    return 0;
}

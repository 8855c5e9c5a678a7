// An HTTP server on Asio, with no shutdown code. Asio adds a socket to epoll as it opens it, which
// is before `bind`.

#include <unistd.h>

#include <chrono>
#include <cstdlib>
#include <string>
#include <utility>

#include <asio.hpp>

using asio::use_awaitable;
using asio::ip::tcp;

size_t content_length(const std::string &head) {
    const std::string name = "\r\nContent-Length: ";
    size_t start = head.find(name);
    return start == std::string::npos ? 0 : std::stoul(head.substr(start + name.size()));
}

// Serves one connection. The exception at the end of its input ends the coroutine.
asio::awaitable<void> serve(tcp::socket socket) {
    const std::string pid = std::to_string(getpid());
    const std::string response =
        "HTTP/1.1 200 OK\r\nContent-Length: " + std::to_string(pid.size()) + "\r\n\r\n" + pid;

    std::string input;
    for (;;) {
        size_t head_size = co_await asio::async_read_until(
            socket, asio::dynamic_buffer(input), "\r\n\r\n", use_awaitable);
        size_t request_size = head_size + content_length(input.substr(0, head_size));
        if (input.size() < request_size) {
            auto rest = asio::transfer_exactly(request_size - input.size());
            co_await asio::async_read(socket, asio::dynamic_buffer(input), rest, use_awaitable);
        }
        if (input.starts_with("POST ")) {
            asio::steady_timer timer(socket.get_executor(), std::chrono::milliseconds(50));
            co_await timer.async_wait(use_awaitable);
        }
        input.erase(0, request_size);
        co_await asio::async_write(socket, asio::buffer(response), use_awaitable);
    }
}

asio::awaitable<void> accept_all(tcp::acceptor &acceptor) {
    for (;;) {
        tcp::socket socket = co_await acceptor.async_accept(use_awaitable);
        asio::co_spawn(acceptor.get_executor(), serve(std::move(socket)), asio::detached);
    }
}

int main() {
    asio::io_context context;
    tcp::endpoint address(asio::ip::address_v4::loopback(), std::stoi(std::getenv("PORT")));
    tcp::acceptor acceptor(context, address);
    asio::co_spawn(context, accept_all(acceptor), asio::detached);
    context.run();
}

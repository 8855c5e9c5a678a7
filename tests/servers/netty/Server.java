// Netty, with no shutdown code. The argument chooses the transport: `nio` or `epoll`.

import io.netty.bootstrap.ServerBootstrap;
import io.netty.buffer.Unpooled;
import io.netty.channel.Channel;
import io.netty.channel.ChannelHandlerContext;
import io.netty.channel.ChannelInitializer;
import io.netty.channel.SimpleChannelInboundHandler;
import io.netty.channel.epoll.EpollEventLoopGroup;
import io.netty.channel.epoll.EpollServerSocketChannel;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.nio.NioServerSocketChannel;
import io.netty.handler.codec.http.DefaultFullHttpResponse;
import io.netty.handler.codec.http.FullHttpRequest;
import io.netty.handler.codec.http.HttpMethod;
import io.netty.handler.codec.http.HttpObjectAggregator;
import io.netty.handler.codec.http.HttpResponseStatus;
import io.netty.handler.codec.http.HttpServerCodec;
import io.netty.handler.codec.http.HttpServerKeepAliveHandler;
import io.netty.handler.codec.http.HttpUtil;
import io.netty.handler.codec.http.HttpVersion;
import java.util.concurrent.TimeUnit;

public class Server {
    public static void main(String[] arguments) throws InterruptedException {
        var bootstrap = new ServerBootstrap();
        if (arguments[0].equals("epoll")) {
            bootstrap.group(new EpollEventLoopGroup()).channel(EpollServerSocketChannel.class);
        } else {
            bootstrap.group(new NioEventLoopGroup()).channel(NioServerSocketChannel.class);
        }
        bootstrap.childHandler(new ChannelInitializer<Channel>() {
            @Override
            protected void initChannel(Channel channel) {
                channel.pipeline().addLast(
                        new HttpServerCodec(),
                        new HttpServerKeepAliveHandler(),
                        new HttpObjectAggregator(1 << 20),
                        new Responder());
            }
        });
        bootstrap.bind("127.0.0.1", Integer.parseInt(System.getenv("PORT"))).sync();
    }

    static class Responder extends SimpleChannelInboundHandler<FullHttpRequest> {
        @Override
        protected void channelRead0(ChannelHandlerContext context, FullHttpRequest request) {
            byte[] body = Long.toString(ProcessHandle.current().pid()).getBytes();
            var response = new DefaultFullHttpResponse(
                    HttpVersion.HTTP_1_1, HttpResponseStatus.OK, Unpooled.wrappedBuffer(body));
            HttpUtil.setContentLength(response, body.length);

            int delay = request.method().equals(HttpMethod.POST) ? 50 : 0;
            context.executor().schedule(
                    () -> context.writeAndFlush(response), delay, TimeUnit.MILLISECONDS);
        }
    }
}

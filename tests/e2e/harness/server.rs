//! One sample server for each of the three ways in which a worker gets its listening sockets.

/// An HTTP server from `tests/apps`. pmr names the app `server` in each case.
///
/// `tests/apps/README.md` lists the pages that the servers have.
#[derive(Clone, Copy)]
pub(crate) struct SampleServer {
    /// The arguments for `pmr start`.
    pub(crate) args: &'static str,
    /// The extension of the script, for choosing a file from `tests/apps/broken`.
    pub(crate) extension: &'static str,
    /// The value of the `hand_over` field in `pmr jlist`.
    pub(crate) hand_over: &'static str,
}

impl SampleServer {
    /// A Node server, which asks pmr for its sockets through Node's cluster protocol.
    pub(crate) const NODE_CLUSTER: Self =
        Self { args: "server.js", extension: "js", hand_over: "node_cluster" };

    /// A Python server, whose `bind` call pmr intercepts with seccomp.
    pub(crate) const INTERCEPT: Self =
        Self { args: "server.py", extension: "py", hand_over: "intercept" };

    /// A Python server, which inherits its sockets through systemd-style socket activation.
    pub(crate) const ACTIVATION: Self =
        Self { args: r#"server.py --listen "$LISTEN""#, extension: "py", hand_over: "activation" };

    /// Returns the arguments for `pmr start` that run this server as a cluster of `count` workers.
    pub(crate) fn cluster_args(self, count: usize) -> String {
        format!("{} --cluster -i {count}", self.args)
    }
}

/// Turns each named `fn(SampleServer)` into three tests, one for each sample server.
///
/// The tests are named `FUNCTION::node_cluster`, `FUNCTION::intercept` and `FUNCTION::activation`.
macro_rules! for_each_server {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::harness::SampleServer;

            #[test]
            fn node_cluster() {
                super::$test(SampleServer::NODE_CLUSTER);
            }

            #[test]
            fn intercept() {
                super::$test(SampleServer::INTERCEPT);
            }

            #[test]
            fn activation() {
                super::$test(SampleServer::ACTIVATION);
            }
        }
    )+};
}

pub(crate) use for_each_server;

//! A sample server for each way in which a worker gets its sockets.

/// All are named `server`, and behave as `tests/apps/README.md` describes.
#[derive(Clone, Copy)]
pub(crate) struct Server {
    /// What to give `pmr start`.
    pub(crate) args: &'static str,
    pub(crate) extension: &'static str,
    /// As `jlist` reports it.
    pub(crate) hand_over: &'static str,
}

impl Server {
    pub(crate) const NODE_CLUSTER: Self =
        Self { args: "server.js", extension: "js", hand_over: "node_cluster" };
    pub(crate) const INTERCEPT: Self =
        Self { args: "server.py", extension: "py", hand_over: "intercept" };
    pub(crate) const ACTIVATION: Self =
        Self { args: r#"server.py --listen "$LISTEN""#, extension: "py", hand_over: "activation" };

    /// The arguments for a cluster of `count` workers.
    pub(crate) fn times(self, count: usize) -> String {
        format!("{} --cluster -i {count}", self.args)
    }
}

/// Makes three tests of each `fn(Server)`, one for each hand-over.
macro_rules! for_each_server {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::harness::Server;

            #[test]
            fn node_cluster() {
                super::$test(Server::NODE_CLUSTER);
            }

            #[test]
            fn intercept() {
                super::$test(Server::INTERCEPT);
            }

            #[test]
            fn activation() {
                super::$test(Server::ACTIVATION);
            }
        }
    )+};
}

pub(crate) use for_each_server;

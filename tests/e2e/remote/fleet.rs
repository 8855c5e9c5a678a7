//! A desk to type at, and the hosts `a` and `b`. Each has its own sshd, keys, home and daemon.

use serde_json::{Value, json};

use crate::harness::{RunningCommand, Sandbox, free_port, http_get, wait_until};

pub(super) struct Fleet {
    /// Its folder is a git repository, which the hosts fetch from.
    pub(super) desk: Sandbox,
    pub(super) hosts: [Host; 2],
}

pub(super) struct Host {
    _sshd: RunningCommand,
    pub(super) port: u16,
    pub(super) pmr: Sandbox,
}

impl Fleet {
    /// The host `nowhere` refuses connections.
    pub(super) fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "an sshd with its own users needs root");
        let desk = Sandbox::new();
        let hosts = ["a", "b"].map(|name| Host::start(name, &desk));
        let ports = [("a", hosts[0].port), ("b", hosts[1].port), ("nowhere", free_port())];
        let home = desk.absolute_path("..");
        let blocks = ports.map(|(name, port)| {
            format!(
                "Host {name}\n Port {port}\n HostKeyAlias {name}\n IdentityFile {home}/key-{name}\n"
            )
        });
        let rest = format!(
            "Host *\n HostName 127.0.0.1\n IdentitiesOnly yes\n BatchMode yes\n \
             StrictHostKeyChecking yes\n UserKnownHostsFile {home}/known_hosts\n"
        );
        desk.write_file("../ssh_config", blocks.concat() + &rest);
        // It finds the user's configuration through /etc/passwd, and not through HOME.
        let real = desk.sh("command -v ssh").stdout;
        desk.write_script(
            "../bin/ssh",
            &format!("exec {} -F {home}/ssh_config \"$@\"", real.trim()),
        );
        desk.sh("git init -q -b main && git config user.name Test && git config user.email t@example.org");
        Self { desk, hosts }
    }

    /// Writes `pmr.json`, with these apps, and `keys` added to its environment `live`.
    pub(super) fn describe(&self, apps: Value, keys: Value) {
        let mut live = json!({
            "host": ["a", "b"], "repo": self.desk.absolute_path(""), "ref": "origin/main", "path": "apps/site",
        });
        live.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
        self.desk
            .write_file("pmr.json", json!({"apps": apps, "deploy": {"live": live}}).to_string());
    }

    /// Commits everything, with `version` as the subject and in the file `version`.
    pub(super) fn commit(&self, version: &str) {
        self.desk.write_file("version", version);
        self.desk.sh(&format!("git add -A && git commit -q --allow-empty -m {version}"));
    }

    pub(super) fn deploy(&self, words: &str) -> RunningCommand {
        self.desk.spawn(&format!("deploy pmr.json live {words}"))
    }

    /// Checks both where `current` leads and what answers requests.
    #[track_caller]
    pub(super) fn assert_serves(&self, version: &str) {
        for Host { pmr, .. } in &self.hosts {
            assert_eq!(pmr.read("site/current/version"), version);
            for worker in pmr.workers().into_iter().chain([http_get(pmr.address, "/").unwrap()]) {
                assert_eq!(pmr.read(worker.cwd().unwrap().join("version")), version);
            }
        }
    }
}

pub(super) fn web() -> Value {
    json!({"name": "web", "script": "server.js", "instances": 2, "settle_time": 200})
}

impl Host {
    fn start(name: &str, desk: &Sandbox) -> Self {
        let (pmr, port) = (Sandbox::new(), free_port());
        let (home, keys) = (pmr.sh("echo -n $HOME").stdout, desk.absolute_path(".."));
        pmr.sh(&format!(
            r#"cd && ssh-keygen -q -t ed25519 -N '' -f host_key && ssh-keygen -q -t ed25519 -N '' -f {keys}/key-{name}
            echo "{name} $(cat host_key.pub)" >>{keys}/known_hosts
            printf '%s\n' "root::0:0::$HOME:/bin/sh" sshd:x:999:999::/:/bin/false >passwd
            printf '%s\n' 'ListenAddress 127.0.0.1:{port}' "HostKey $HOME/host_key" 'PidFile none' \
                'AuthorizedKeysFile {keys}/key-{name}.pub' 'AuthenticationMethods publickey' 'StrictModes no' \
                "SetEnv PATH=$PATH PMR_HOME=$PMR_HOME LISTEN=$LISTEN WHO={name}" >sshd_config"#
        ));
        // Its users and its /run are in a mount namespace of its own.
        let mut sshd = pmr.spawn_shell(&format!(
            r#"exec unshare --mount sh -c 'mount -n --bind {home}/passwd /etc/passwd &&
            mount -n -t tmpfs -o mode=755 tmpfs /run && mkdir /run/sshd &&
            exec "$(command -v sshd)" -D -e -f {home}/sshd_config'"#
        ));
        wait_until("sshd listens", || {
            assert!(sshd.is_running(), "{}", sshd.stderr());
            sshd.stderr().contains("Server listening")
        });
        Self { _sshd: sshd, port, pmr }
    }

    /// The version in each of its releases, oldest first.
    pub(super) fn releases(&self) -> Vec<String> {
        let all =
            self.pmr.sh(r#"for it in site/releases/2*/version; do cat "$it" && echo; done | sort"#);
        all.stdout.lines().map(str::to_owned).collect()
    }
}

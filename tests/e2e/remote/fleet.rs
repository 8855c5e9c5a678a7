//! A simulated set of machines: a local machine, and the hosts `a` and `b`.
//!
//! Each host is a sandbox with its own sshd on loopback, and its own keys, home and daemon.

use serde_json::{Value, json};

use crate::harness::{RunningCommand, Sandbox, free_port, http_get, wait_until};

pub(super) struct Fleet {
    /// The machine on which a test runs its commands. Its folder is the git repository that the
    /// hosts fetch from.
    pub(super) local: Sandbox,
    pub(super) hosts: [SshHost; 2],
}

pub(super) struct SshHost {
    _sshd: RunningCommand,
    pub(super) port: u16,
    pub(super) pmr: Sandbox,
}

impl Fleet {
    /// Starts both hosts. The local ssh configuration also has a host `nowhere`, which refuses
    /// connections.
    pub(super) fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "an sshd with its own users needs root");
        let local = Sandbox::new();
        let hosts = ["a", "b"].map(|name| SshHost::start(name, &local));

        let ports = [("a", hosts[0].port), ("b", hosts[1].port), ("nowhere", free_port())];
        let home = local.absolute_path("..");
        let host_blocks = ports.map(|(name, port)| {
            format!(
                "Host {name}\n Port {port}\n HostKeyAlias {name}\n IdentityFile {home}/key-{name}\n"
            )
        });
        let common_block = format!(
            "Host *\n HostName 127.0.0.1\n IdentitiesOnly yes\n BatchMode yes\n \
             StrictHostKeyChecking yes\n UserKnownHostsFile {home}/known_hosts\n"
        );
        local.write_file("../ssh_config", host_blocks.concat() + &common_block);

        // ssh finds the user's configuration through `/etc/passwd` and ignores `$HOME`, so a
        // wrapper has to name the file.
        let real_ssh = local.sh("command -v ssh").stdout;
        local.write_script(
            "../bin/ssh",
            &format!("exec {} -F {home}/ssh_config \"$@\"", real_ssh.trim()),
        );

        local.sh("git init -q -b main && git config user.name Test && git config user.email t@example.org");
        Self { local, hosts }
    }

    /// Writes `pmr.json`, with `apps` and a deploy environment named `live` that includes `keys`.
    pub(super) fn write_process_file(&self, apps: Value, keys: Value) {
        let mut live = json!({
            "host": ["a", "b"], "repo": self.local.absolute_path(""), "ref": "origin/main", "path": "apps/site",
        });
        live.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
        self.local
            .write_file("pmr.json", json!({"apps": apps, "deploy": {"live": live}}).to_string());
    }

    /// Writes `version` to the file of that name, and commits all files with it as the subject.
    pub(super) fn commit(&self, version: &str) {
        self.local.write_file("version", version);
        self.local.sh(&format!("git add -A && git commit -q --allow-empty -m {version}"));
    }

    /// Starts `pmr deploy pmr.json live ARGS` on the local machine.
    pub(super) fn deploy(&self, args: &str) -> RunningCommand {
        self.local.spawn(&format!("deploy pmr.json live {args}"))
    }

    /// Asserts that on each host the `current` link, every worker, and the process that answers a
    /// request belong to the release `version`.
    #[track_caller]
    pub(super) fn assert_serves(&self, version: &str) {
        for SshHost { pmr, .. } in &self.hosts {
            assert_eq!(pmr.read("site/current/version"), version);
            for worker in pmr.workers().into_iter().chain([http_get(pmr.address, "/").unwrap()]) {
                assert_eq!(pmr.read(worker.cwd().unwrap().join("version")), version);
            }
        }
    }
}

/// Returns the settings of a cluster of two Node workers.
pub(super) fn web_app() -> Value {
    json!({"name": "web", "script": "server.js", "instances": 2, "settle_time": 200})
}

impl SshHost {
    fn start(name: &str, local: &Sandbox) -> Self {
        let pmr = Sandbox::new();
        let port = free_port();
        let home = pmr.sh("echo -n $HOME").stdout;
        // The client's keys and `known_hosts` go in the home of the local machine.
        let keys = local.absolute_path("..");
        pmr.sh(&format!(
            r#"cd && ssh-keygen -q -t ed25519 -N '' -f host_key && ssh-keygen -q -t ed25519 -N '' -f {keys}/key-{name}
            echo "{name} $(cat host_key.pub)" >>{keys}/known_hosts
            printf '%s\n' "root::0:0::$HOME:/bin/sh" sshd:x:999:999::/:/bin/false >passwd
            printf '%s\n' 'ListenAddress 127.0.0.1:{port}' "HostKey $HOME/host_key" 'PidFile none' \
                'AuthorizedKeysFile {keys}/key-{name}.pub' 'AuthenticationMethods publickey' 'StrictModes no' \
                "SetEnv PATH=$PATH PMR_HOME=$PMR_HOME LISTEN=$LISTEN WHO={name}" >sshd_config"#
        ));

        // sshd gets a private `/etc/passwd` and `/run`, in its own mount namespace.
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

    /// Returns the `version` file of each release on this host, sorted by version.
    pub(super) fn releases(&self) -> Vec<String> {
        let all =
            self.pmr.sh(r#"for it in site/releases/2*/version; do cat "$it" && echo; done | sort"#);
        all.stdout.lines().map(str::to_owned).collect()
    }
}

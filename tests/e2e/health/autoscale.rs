//! The `autoscale` setting, which adds and removes workers according to their CPU use.

use crate::harness::{LoadGenerator, Sandbox, assert_contains, responding_workers, wait_until};

#[test]
fn workers_are_added_under_load_and_drained_after_it() {
    let pmr = Sandbox::new();

    // The server uses CPU time for as long as the file `busy` exists.
    pmr.write_file("busy.js", "const fs = require('fs');
        setInterval(() => { for (const end = Date.now() + 40; fs.existsSync('busy') && Date.now() < end;); }, 10);
        require('./web.js').serve();");
    pmr.write_file("pmr.toml", "[[apps]]\nscript = 'busy.js'\nautoscale = { min = 1, max = 3, cpu = 5, up_after = 0, down_after = 0 }");
    pmr.start_server("pmr.toml");
    assert_eq!((pmr.slots().len(), pmr.slot().pm2_env("exec_mode")), (1, &"cluster_mode".into()));

    let load = LoadGenerator::start(pmr.address);
    pmr.sh("touch busy");
    wait_until("there are three", || pmr.statuses() == ["online"; 3]);
    assert_eq!(responding_workers(pmr.address, 3), pmr.workers());
    assert_contains(&pmr.ok("check").stdout, "unchanged");
    assert_contains(&pmr.fails("scale busy 4").stderr, "1 to 3 workers");

    pmr.sh("rm busy");
    pmr.ok("reload busy --autoscale '{min: 1, max: 3, cpu: 90, down_after: 0}'");
    wait_until("there is one", || pmr.statuses() == ["online"]);
    load.assert_none_failed();
    assert_contains(&pmr.timeline("busy --lines 100"), "scaling from 3 to");
}

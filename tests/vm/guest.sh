#!/usr/bin/env bash
# The checks that the virtual machine runs at each of its three boots. They build on each other, in
# the order given at the end of this file.
#
#   user    unit                                   serves on
#   web     pmr-web, from `pmr startup`            3000 to 3002
#   solo    a user unit                            3010
#   packed  pmr@packed, from the package           3020, and 3021 with Node
#   odd     pmr-odd, with its home at $odd_home    3030
#   plain   none                                   3040
set -u
[[ $0 == /check/guest.sh ]] || { echo "This is for the virtual machine: see tests/vm/run." && exit 1; }

readonly failures=/check/failures boots=/check/boots only=/check/only
readonly odd_home=$'/home/odd/it\'s "100%h" $HOME \\\nUser=root'

# run_as USER LINE: runs a shell line as USER, in that user's copy of the sample apps.
run_as() {
    local home=/home/$1/.pmr
    [[ $1 != odd ]] || home=$odd_home
    setpriv --reuid "$1" --regid "$1" --init-groups --reset-env \
        env --chdir "/home/$1/apps" PMR_HOME="$home" sh -c "$2"
}

# eventually COMMAND...: repeats a command until it succeeds, for at most two minutes.
eventually() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.5
    done
}

not() { ! "$@"; }
property() { systemctl show --value --property "$2" "$1"; }
has_property() { [[ $(property "$1" "$2") == "$3" ]]; }
pid_of() { run_as "$1" 'pmr ping --json' | jq -e ".$2"; }
workers() { run_as "$1" "pmr pid ${2-}" | sort; }
status_is() { [[ $(run_as "$1" "pmr describe $2 --json" | jq -r '.[0].pm2_env.status') == "$3" ]]; }
is_in_unit() { grep -q "/$1\$" "/proc/$2/cgroup"; }

# serves USER APP PORT: the app has two workers, and exactly those workers answer on the port.
serves() {
    local expected answered
    expected=$(workers "$1" "$2")
    answered=$(curl -sS --fail-early -m 20 -w '\n' -H 'Connection: close' "http://127.0.0.1:$3/?[1-24]" | sort -u)
    [[ $answered == "$expected" && $(wc -l <<<"$expected") == 2 ]]
}

# start USER SCRIPT NAME PORT: starts a cluster of two workers, and waits until it serves.
start() {
    run_as "$1" "LISTEN=127.0.0.1:$4 pmr start $2 --name $3 --cluster -i 2 --listen-timeout 3m --drain-timeout 1m"
    eventually serves "$1" "$3" "$4"
}

web_serves() { serves web shop 3000 && serves web blog 3001; }

# follow_advice USER LINE: LINE must fail, and the command in its last line of output must succeed.
follow_advice() {
    local output
    if output=$(run_as "$1" "$2"); then return 1; fi
    run_as "$1" "$(tail -n 1 <<<"$output")"
}

# Kills the daemon of the user web, and waits until its replacement answers.
replace_daemon() {
    local old
    old=$(pid_of web pid)
    kill -9 "$old"
    eventually test ! -e "/proc/$old"
    eventually run_as web 'pmr ping'
}

# Reloads the app of the user plain under busy keep-alive clients. No request may fail. The limit on
# a drain allows for emulation, and is far below the app's drain timeout.
reload_under_keep_alive() {
    local subscriber drain
    [[ $(sysctl -n kernel.yama.ptrace_scope) == 1 ]]
    rm -f /home/plain/apps/subscribed
    run_as plain 'echo $$ >events.pid && exec pmr events --json 2>subscribed' >/tmp/events &
    eventually test -s /home/plain/apps/subscribed
    subscriber=$(</home/plain/apps/events.pid)
    run_as plain 'python3 keep-alive-clients.py 3040 pmr reload files' | tail -n 1 >>/tmp/figures
    [[ ${PIPESTATUS[0]} == 0 ]]
    eventually grep -q rollout_finished /tmp/events
    kill "$subscriber"

    drain=$(jq --slurp --exit-status 'map(select(.event == "draining" or .event == "stopping"))
        | select(length == 4) | group_by(.pid) | map(.[1].time - .[0].time) | max' /tmp/events)
    echo "the longest drain took $drain ms" >>/tmp/figures
    ((drain < 5000))
}

the_package_installs() {
    dpkg --install /check/pmr_*.deb
    for user in web solo packed odd plain; do
        useradd --create-home "$user"
        echo "$user ALL=(ALL) NOPASSWD: ALL" >"/etc/sudoers.d/$user"
        cp -R /check/apps "/home/$user"
        chown -R "$user:" "/home/$user/apps"
    done
}

a_daemon_that_logout_would_end_warns() {
    echo KillUserProcesses=yes >>/etc/systemd/logind.conf
    su --login web -c 'pmr start apps/idle.sh --name doomed; pmr delete all; pmr kill' 2>/tmp/said
    sed -i '$d' /etc/systemd/logind.conf
    grep 'when you log out' /tmp/said
}

startup_installs_a_unit_through_sudo() {
    start web server.py shop 3000
    start web server.py blog 3001
    run_as web 'pmr start idle.sh --name resting && pmr stop resting'
    follow_advice web 'pmr startup' | tee /tmp/advice
    systemctl is-enabled pmr-web
    grep -x 'ExecStart=/usr/bin/pmr daemon --restore' /etc/systemd/system/pmr-web.service
}

the_unit_gives_way_to_a_daemon_started_by_hand() {
    before=$(workers web)
    not systemctl start pmr-web
    has_property pmr-web ExecMainStatus 78
    has_property pmr-web ActiveState failed
    journalctl --sync
    journalctl --unit pmr-web --grep 'pmr kill'
    [[ $(workers web) == "$before" ]]
}

the_advice_of_startup_moves_the_apps_under_the_unit() {
    run_as web "$(tail -n 1 /tmp/advice)"
    eventually web_serves
    is_in_unit pmr-web.service "$(workers web shop | head -n 1)"
    has_property pmr-web MainPID "$(pid_of web keeper)"
}

a_command_starts_the_user_unit() {
    follow_advice solo 'pmr startup --user-unit'
    eventually systemctl is-active "user@$(id -u solo)"
    run_as solo 'pmr startup --user-unit'
    start solo server.py python 3010
    is_in_unit pmr.service "$(pid_of solo pid)"
}

after_kill_that_command_finds_the_unit_empty() {
    run_as solo 'pmr start idle.sh --name forgotten && pmr kill'
    start solo server.py python 3010
    is_in_unit pmr.service "$(pid_of solo pid)"
    [[ -z $(workers solo forgotten) ]]
}

the_template_runs_a_users_apps() {
    systemctl enable --now pmr@packed
    start packed server.py python 3020
    is_in_unit pmr@packed.service "$(pid_of packed pid)"
}

a_node_cluster_serves() { start packed server.js node 3021; }

a_copy_in_an_odd_home_runs() {
    run_as odd 'install -D /usr/bin/pmr ../node_modules/pmr'
    follow_advice odd '../node_modules/pmr startup'
    rm -r /home/odd/node_modules
    systemctl start pmr-odd
    start odd server.py python 3030
    [[ $(readlink "/proc/$(property pmr-odd MainPID)/exe") == "$odd_home/bin/pmr" ]]
}

keep_alive_clients_lose_nothing_under_yama() {
    run_as plain 'pmr start python3 --name files -i 2 --listen-timeout 3m --drain-timeout 1m \
        -- -m http.server --bind 127.0.0.1 --protocol HTTP/1.1 3040'
    eventually run_as plain 'pmr logs --nostream --lines 100 | grep -c "Serving HTTP" | grep -x 2'
    reload_under_keep_alive
}

# Yama lets only an ancestor trace a process, and the new daemon is not the old workers' ancestor.
keep_alive_clients_lose_nothing_after_an_update() {
    before=$(workers plain)
    run_as plain 'pmr update'
    [[ $(workers plain) == "$before" ]]
    for pid in $before; do (($(ps -o ppid= "$pid") == $(pid_of plain keeper))); done
    reload_under_keep_alive
    run_as plain 'pmr delete files && pmr kill'
}

the_apps_serve_after_a_reboot() {
    [[ $(sysctl -n kernel.yama.ptrace_scope) == 1 ]]
    has_property pmr-web ActiveState active
    status_is web shop online
    eventually web_serves
}

a_stopped_app_is_still_stopped() { status_is web resting stopped; }

the_other_units_serve_too() {
    eventually serves solo python 3010
    eventually serves packed python 3020
    eventually serves odd python 3030
}

the_node_cluster_serves_too() { eventually serves packed node 3021; }

the_watchdog_is_fed() {
    eventually not has_property pmr-web WatchdogTimestampMonotonic "$(property pmr-web WatchdogTimestampMonotonic)"
    has_property pmr-web NRestarts 0
}

systemctl_reload_replaces_the_workers() {
    run_as web 'pmr delete resting'
    before=$(workers web)
    systemctl reload pmr-web pmr-odd
    web_serves
    [[ -z $(comm -12 <(workers web) - <<<"$before") ]]
}

killing_the_daemon_keeps_the_workers() {
    before=$(workers web)
    replace_daemon
    web_serves
    [[ $(workers web) == "$before" ]]
    has_property pmr-web NRestarts 0
}

a_worker_that_binds_after_that_kill_shares_its_port() {
    run_as web 'touch pause && LISTEN=127.0.0.1:3002 pmr start server.py --name late --cluster -i 2'
    before=$(workers web late)
    replace_daemon
    rm /home/web/apps/pause
    eventually serves web late 3002
    [[ $(workers web late) == "$before" ]]
    run_as web 'pmr delete late'
}

reinstalling_the_package_restarts_no_worker() {
    everything() { workers web && workers solo && workers packed && property pmr-web MainPID; }
    before=$(everything)
    dpkg --install /check/pmr_*.deb
    [[ $(everything) == "$before" ]]
    for user in web solo packed; do
        [[ /proc/$(pid_of "$user" pid)/exe -ef /usr/bin/pmr ]]
        [[ /proc/$(pid_of "$user" keeper)/exe -ef /usr/bin/pmr ]]
    done
    web_serves
    the_watchdog_is_fed
}

an_oom_kill_stays_with_its_app() {
    before=$(workers web)
    systemctl set-property --runtime pmr-web MemoryMax=500M
    run_as web "pmr start --name hog --no-autorestart --no-wait 'choom -n 1000 tail /dev/zero'"
    eventually grep '^oom_kill [1-9]' /sys/fs/cgroup/system.slice/pmr-web.service/memory.events
    eventually journalctl --unit pmr-web --grep 'OOM killer'
    run_as web 'pmr delete hog'
    has_property pmr-web ActiveState active
    has_property pmr-web NRestarts 0
    [[ $(workers web) == "$before" ]]
}

killing_the_keeper_restarts_everything() {
    before=$(workers web)
    kill -9 "$(pid_of web keeper)"
    eventually has_property pmr-web NRestarts 1
    eventually has_property pmr-web ActiveState active
    eventually web_serves
    for pid in $before; do [[ ! -e /proc/$pid ]]; done
}

the_watchdog_ends_a_hung_keeper() {
    kill -STOP "$(pid_of web keeper)"
    eventually journalctl --unit pmr-web --grep 'Watchdog timeout'
    eventually has_property pmr-web NRestarts 2
    eventually has_property pmr-web ActiveState active
    eventually web_serves
}

systemds_own_tool_can_say_that_an_app_is_ready() {
    run_as web "pmr start --name told --wait-ready --listen-timeout 1h 'systemd-notify --ready && sleep 600'"
    status_is web told online
    run_as web 'pmr delete told'
}

a_cpu_quota_bounds_the_workers() {
    count() {
        systemd-run --pipe --quiet --setenv PMR_HOME=/run/quota "$@" \
            pmr runtime 'echo worker' -i max --no-autorestart | wc -l
    }
    [[ $(count) == 2 && $(count --property CPUQuota=100%) == 1 ]]
}

stopping_the_unit_lets_a_request_finish() {
    curl -fsS http://127.0.0.1:3001/hold &
    eventually grep -rq holding /home/web/.pmr/logs
    before=$(workers web shop | head -n 1)
    systemctl stop --no-block pmr-web
    # The workers of shop are idle, so they exit while blog still holds its request.
    eventually test ! -e "/proc/$before"
    touch /home/web/apps/release
    wait $!
    eventually has_property pmr-web ActiveState inactive
    has_property pmr-web Result success
}

pmr_kill_leaves_the_unit_inactive() {
    systemctl start pmr-web
    eventually web_serves
    run_as web 'pmr kill'
    eventually has_property pmr-web ActiveState inactive
    has_property pmr-web Result success
}

# The sysrq trigger resets the machine at once, without writing any cached data to disk.
the_power_is_cut_as_a_command_returns() {
    systemctl start pmr-web
    sync
    mount -o remount,commit=600 /
    run_as web 'pmr start idle.sh --name latest && pmr stop blog'
    touch /unsynced
    echo b >/proc/sysrq-trigger
}

the_last_commands_outlast_the_power_cut() {
    [[ ! -e /unsynced ]]
    has_property pmr-web ActiveState active
    status_is web latest online
    status_is web blog stopped
    eventually serves web shop 3000
    run_as web 'pmr logs --nostream --lines 1000'
    [[ -z $(find /home/*/.pmr -name '*.damaged-*') ]]
}

unstartup_and_removal_leave_nothing() {
    follow_advice web 'pmr unstartup'
    follow_advice odd 'pmr unstartup'
    run_as solo 'pmr unstartup'
    has_property pmr-web LoadState not-found
    dpkg --purge pmr
    not pgrep --list-full --uid web,solo,packed,odd,plain 'pmr|node|python'
    [[ -z $(find /etc/systemd /home/solo/.config -name 'pmr*') ]]
}

# check NAME...: runs each check in a new process of this script, and prints details if it fails.
# What a check writes to /tmp/figures is printed in either case.
check() {
    local name start_time
    for name; do
        start_time=$SECONDS
        : >/tmp/figures
        if timeout --foreground 240 "$0" "$name" &>/tmp/trace; then
            echo "ok      $name ($((SECONDS - start_time)) s)"
        else
            echo "FAILED  $name" | tee -a "$failures"
            tail -n 30 /tmp/trace
            ps -N --ppid 2 -ww --forest -o user,pid,stat,wchan:20,args
            journalctl --no-pager --lines 20
            tail -n 12 /home/*/.pmr/pmr.log
        fi
        sed 's/^/        /' /tmp/figures
    done
}

report_and_power_off() {
    if [[ -s $failures ]]; then cat "$failures"; else echo 'All checks passed.'; fi
    systemctl poweroff
}

# With an argument, this script runs that one check.
if (($#)); then
    set -ex
    "$1"
    exit
fi

first_boot=(
    the_package_installs
    a_daemon_that_logout_would_end_warns
    startup_installs_a_unit_through_sudo
    the_unit_gives_way_to_a_daemon_started_by_hand
    the_advice_of_startup_moves_the_apps_under_the_unit
    a_command_starts_the_user_unit
    after_kill_that_command_finds_the_unit_empty
    the_template_runs_a_users_apps
    a_node_cluster_serves
    a_copy_in_an_odd_home_runs
    keep_alive_clients_lose_nothing_under_yama
    keep_alive_clients_lose_nothing_after_an_update
)
second_boot=(
    the_apps_serve_after_a_reboot
    a_stopped_app_is_still_stopped
    the_other_units_serve_too
    the_node_cluster_serves_too
    the_watchdog_is_fed
    systemctl_reload_replaces_the_workers
    killing_the_daemon_keeps_the_workers
    a_worker_that_binds_after_that_kill_shares_its_port
    reinstalling_the_package_restarts_no_worker
    an_oom_kill_stays_with_its_app
    killing_the_keeper_restarts_everything
    the_watchdog_ends_a_hung_keeper
    systemds_own_tool_can_say_that_an_app_is_ready
    a_cpu_quota_bounds_the_workers
    stopping_the_unit_lets_a_request_finish
    pmr_kill_leaves_the_unit_inactive
)
third_boot=(
    the_last_commands_outlast_the_power_cut
    the_other_units_serve_too
    unstartup_and_removal_leave_nothing
)

# With a word in $only, a single boot runs the checks that have the word in their name.
if [[ -s $only ]]; then
    mapfile -t names < <(printf '%s\n' "${first_boot[@]:1}" "${second_boot[@]}" "${third_boot[@]}" |
        grep --fixed-strings --file "$only")
    ((${#names[@]})) || echo "No check matches $(<"$only")." >>"$failures"
    check the_package_installs "${names[@]}"
    report_and_power_off
    exit
fi

echo >>"$boots"
case $(wc -l <"$boots") in
1)
    check "${first_boot[@]}"
    echo Rebooting.
    systemctl reboot
    ;;
2)
    check "${second_boot[@]}"
    echo Cutting the power.
    check the_power_is_cut_as_a_command_returns
    # This line is reached only if the power cut has failed.
    systemctl reboot
    ;;
*)
    check "${third_boot[@]}"
    report_and_power_off
    ;;
esac

# shellcheck shell=bash
# Installs the servers and launchers that tests/e2e/lifecycle/graceful_signals.rs runs. Source this
# file after tests/install.sh.

install_graceful_servers() {
    local program package
    for program in make starman tini; do
        command -v "$program" >/dev/null || apt_install "$program"
    done
    from_pypi celery
    from_pypi gunicorn
    from_pypi uv
    from_npm nodemon 3
    from_npm yarn 1

    [[ -x ${servers:?}/bin/nginx ]] || unpack nginx nginx
    [[ -x $servers/bin/haproxy ]] || unpack haproxy haproxy
    [[ -x $servers/bin/apache2 ]] || unpack apache2-bin apache2

    if [[ ! -x $servers/bin/php-fpm ]]; then
        package=$(apt-cache depends php-fpm | grep -om 1 'php[0-9.]\+-fpm')
        program=php-fpm${package//[^0-9.]/}
        unpack "$package" "$program"
        mv "$servers/bin/$program" "$servers/bin/php-fpm"
    fi
    if [[ ! -x $servers/bin/erl ]]; then
        unpack erlang-base erl
        # Debian's start script has a fixed path.
        find "$servers/erlang-base" -type f -name erl -exec \
            sed -i "s|ROOTDIR=/usr|ROOTDIR=$servers/erlang-base/usr|" {} +
    fi
    if [[ ! -x $servers/bin/unicorn ]]; then
        apt_install ruby-kgio ruby-rack ruby-raindrops
        unpack unicorn unicorn
        local libraries
        libraries=$(find "$servers/unicorn" -name unicorn.rb -printf '%h:' -o -name 'unicorn_http.so' -printf '%h:')
        sed -i "2i export RUBYLIB=${libraries%:}" "$servers/bin/unicorn"
    fi
}

# shellcheck shell=bash
# Installs the real servers that tests/e2e/servers runs. Source this file after tests/install.sh.
#
# Each folder here holds an app for one server. It is copied to target/servers/suite, where the
# function build_FOLDER adds the server and compiles the app. The result has no absolute path to
# itself, because a test links it into its sandbox: the user who runs the server may be unable to
# reach the checkout.

readonly suite=${servers:?}/suite

build_python() {
    [[ -x /usr/bin/python3 ]] || apt_install python3
    PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1 \
        python3 -m pip --python /usr/bin/python3 install --quiet --target . --requirement requirements.txt
}

build_go() {
    command -v go >/dev/null || apt_install golang-go
    GOCACHE=$servers/go-cache go build -o server server.go
}

build_jdk() {
    command -v javac >/dev/null || apt_install default-jdk-headless
    javac --release 17 Server.java
}

build_netty() {
    command -v javac >/dev/null || apt_install default-jdk-headless
    [[ -f /usr/share/java/netty-transport.jar ]] || apt_install libnetty-java
    mkdir lib
    cp /usr/share/java/jctools-core.jar lib
    cp /usr/share/java/netty-{buffer,codec,codec-http,common,handler,resolver,transport}.jar lib
    cp /usr/share/java/netty-transport-native-{epoll,unix-common}.jar lib
    javac --release 17 -cp 'lib/*' Server.java

    # Debian's package leaves out the C half of the native transport, so it is built from source.
    local jdk
    jdk=$(dirname "$(realpath "$(command -v javac)")")/..
    debian_source netty source
    cc -shared -fPIC -O2 -w -fvisibility=hidden -o lib/libnetty_transport_native_epoll.so \
        -I "$jdk/include" -I "$jdk/include/linux" -I source/transport-native-unix-common/src/main/c \
        source/transport-native-{epoll,unix-common}/src/main/c/*.c
    rm -r source
}

build_asio() {
    [[ -f /usr/include/asio.hpp ]] || apt_install libasio-dev
    c++ -std=c++20 -pthread -o server server.cpp
}

build_puma() {
    [[ -x /usr/bin/puma ]] || apt_install puma
}

build_php-fpm() {
    local package version
    refresh_apt
    package=$(apt-cache depends php-fpm | grep -om 1 'php[0-9.]\+-fpm')
    version=${package//[^0-9.]/}
    copy_from_deb "$package" "php-fpm$version" php-fpm
}

build_nginx() { copy_from_deb nginx nginx nginx; }

build_tomcat() {
    command -v javac >/dev/null || apt_install default-jdk-headless
    extract_deb tomcat10-common "$PWD/root"
    # The package's libraries are links, into what was extracted or into what the machine had.
    mkdir -p root/usr/share/java temp
    cp --no-clobber --no-dereference /usr/share/java/{tomcat10,eclipse-jdt,ecj}* root/usr/share/java 2>/dev/null || true
    cp -R --dereference root/usr/share/tomcat10/{bin,lib} .
    cp --dereference root/usr/share/java/eclipse-jdt-core.jar lib
    rm -r root
}

build_bun() { npm_install; }

build_deno() { npm_install; }

build_node24() { npm_install; }

build_express() { npm_install; }

build_next() {
    npm_install
    NEXT_TELEMETRY_DISABLED=1 npm run build
}

npm_install() { npm install --no-audit --no-fund --no-package-lock; }

# copy_from_deb PACKAGE PROGRAM NAME: puts a program in bin/NAME, and the libraries that the machine
# lacks in lib/. Installing the package would enable a service.
copy_from_deb() {
    extract_deb "$1" "$PWD/root"
    install -D "root/usr/sbin/$2" "bin/$3"
    mkdir lib
    find root -name 'lib*.so*' -exec cp --no-dereference --target-directory lib {} +
    rm -r root
}

# debian_source PACKAGE FOLDER: extracts the upstream source of a Debian package. The lists of
# sources are kept in a scratch folder, so the machine's apt settings do not change.
debian_source() {
    local apt=$PWD/apt url hash
    local options=(-o "Dir::Etc::sourcelist=$apt/sources.list" -o Dir::Etc::sourceparts=-
        -o "Dir::State::lists=$apt/lists" -o "Dir::Cache=$apt")
    refresh_apt
    mkdir -p "$apt/lists/partial" "$2"
    # shellcheck disable=SC2016 # apt expands these names.
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)' \
        'Created-By: Packages' 'Label: Debian' | sort -u >"$apt/sources.list"
    apt-get "${options[@]}" update
    read -r url _ _ hash < <(apt-get "${options[@]}" source --print-uris "$1" | grep '\.orig\.tar')
    /usr/lib/apt/apt-helper download-file "${url//\'/}" "$apt/source.tar" "$hash"
    tar --extract --file "$apt/source.tar" --directory "$2" --strip-components 1
    rm -r "$apt"
}

# install_server FOLDER: builds one server, unless its app and its build function are unchanged.
install_server() {
    local checkout=$PWD folder=$suite/$1 stamp
    stamp=$({ declare -f "build_$1" && find "tests/servers/$1" -type f | sort | xargs cat; } | md5sum)
    [[ -f $folder/installed && $(<"$folder/installed") == "$stamp" ]] && return

    echo "Installing $1"
    rm -rf "$folder"
    mkdir -p "$suite"
    cp -R "tests/servers/$1" "$folder"
    cd "$folder" || return
    "build_$1"
    chmod -R a+rX .
    echo "$stamp" >installed
    cd "$checkout" || return
}

install_servers() {
    local folder
    for folder in tests/servers/*/; do
        install_server "$(basename "$folder")"
    done
}

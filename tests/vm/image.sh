#!/usr/bin/env bash
# image.sh FOLDER SUITE: builds a small Debian there, as root.img, vmlinuz and initrd.img. It needs root.
# At each boot it runs guest.sh from the second disk, so one image serves every run.
set -euo pipefail

# The mounts that debootstrap makes must not outlive it.
if [[ $1 != --inside ]]; then
    exec unshare --mount --pid --fork --mount-proc "$0" --inside "$@"
fi
readonly folder=$2 root=$2/root suite=$3
readonly packages=(
    systemd systemd-sysv udev dbus dbus-user-session libpam-systemd
    initramfs-tools linux-image-cloud-amd64
    curl jq nodejs procps python3 sudo
)

rm -rf --one-file-system "$root"
mkdir -p "$root"
debootstrap --variant=minbase --include="$(IFS=, && echo "${packages[*]}")" "$suite" "$root"

echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
echo '/dev/vdb /check ext4 defaults' >"$root/etc/fstab"
mkdir "$root/check"
cat >"$root/etc/systemd/system/check.service" <<END
[Unit]
After=multi-user.target
FailureAction=poweroff-force
[Service]
ExecStart=/check/guest.sh
StandardOutput=file:/dev/ttyS1
END
ln -s ../check.service "$root/etc/systemd/system/multi-user.target.wants"

rm -f "$root"/var/cache/apt/archives/*.deb
cp "$root"/boot/vmlinuz-* "$folder/vmlinuz"
cp "$root"/boot/initrd.img-* "$folder/initrd.img"
mke2fs -q -F -t ext4 -d "$root" "$folder/root.draft" 3G
mv "$folder/root.draft" "$folder/root.img"
rm -rf --one-file-system "$root"

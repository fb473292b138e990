#!/bin/sh
# Gives the virtual machine its own state, runs the job, and turns the machine off.
set -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t debugfs debug /sys/kernel/debug
mount -t tmpfs run /run
mount -t tmpfs state /var/lib
ln -s /proc/self/fd /dev/fd

# Of the real machine's settings, only what programs need in order to start.
mkdir /run/etc /run/exchange
cp -a /etc/ld.so.cache /etc/passwd /etc/group /etc/udhcpc /run/etc
mount --bind /run/etc /etc

mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000 exchange /run/exchange
unpacked=
# shellcheck source=/dev/null
. /run/exchange/job

ln -s "$unpacked" /run/kernel
printf '#!/dev/busybox sh\nexec /sbin/modprobe --dirname /run/kernel "$@"\n' >/run/modprobe
chmod +x /run/modprobe
echo /run/modprobe >/proc/sys/kernel/modprobe
/run/modprobe --all tun ccm ctr cmac gcm ghash-generic sha512_generic hmac seqiv drbg crc32c_generic

# What runs during a measurement is in memory, so that it never waits for the real machine.
cp /run/exchange/baton /run/exchange/baton-wifi /dev
cat /usr/sbin/hostapd /usr/sbin/wpa_supplicant >/dev/null

status=0
BATON_BIN=/dev/baton BATON_LAB_LOGS=/run/exchange/logs /dev/baton-wifi "$@" >/run/exchange/output || status=$?
dmesg >/run/exchange/logs/kernel.log
echo "$status" >/run/exchange/status
echo 0 >/proc/sys/kernel/printk
/dev/busybox poweroff -f

#!/bin/sh
# Joins an open ad-hoc network, for a backbone or for a node whose one radio is backbone and access at once.
set -eu

interface=${1:?usage: ad-hoc.sh INTERFACE [MHZ]}
frequency=${2:-2462}

ip link set "$interface" down
iw dev "$interface" set type ibss
# Room for Baton's headers around a client's 1500.
ip link set "$interface" mtu 1600 up
# With a fixed cell address, nodes that start out of each other's range still form one network.
iw dev "$interface" ibss join baton "$frequency" HT20 fixed-freq 02:ba:70:00:00:01

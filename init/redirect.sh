# shellcheck shell=sh
# Sourced by sshd's own init script, and hands its work to sshdfilter's. So the boot links,
# `service ssh restart` and a package upgrade all reach the filter, with that script unchanged.
case ${0##*/} in
ssh | sshd | [SK][0-9][0-9]ssh | [SK][0-9][0-9]sshd)
    if [ -x /etc/init.d/sshdfilter ] && [ -x /usr/local/libexec/sshdfilter/launch ]; then
        exec /etc/init.d/sshdfilter "$@"
    fi
    ;;
esac

"""What sshd's process titles say of a connection."""

import pytest

from sshdfilter.system import connections


@pytest.mark.parametrize(
    ("titles", "stage"),
    [
        (["sshd: [rexeced]"], "pending"),
        (["sshd: [accepted]"], "pending"),
        (["sshd: alice [priv]", "sshd: alice [net]"], "pending"),
        (["sshd: jane roe [priv]", "sshd: jane roe [net]"], "pending"),
        (["sshd-session: alice [priv]", "sshd-auth: alice [net]"], "pending"),
        (["sshd: alice [priv]", "sshd: alice@pts/0"], "session"),
        (["sshd: root@notty"], "session"),
        (["sshd: /usr/sbin/sshd -D [listener] 0 of 10-100 startups"], None),
        (["sshd: /usr/sbin/sshd -D -o AuthorizedKeysCommand=/cut/sho"], None),
    ],
)
def test_stage(monkeypatch, titles, stage):
    monkeypatch.setattr(connections, "_title", titles.__getitem__)
    monkeypatch.setattr(connections, "children", lambda _: range(1, len(titles)))
    assert connections.stage_of(0) == stage

"""A script that has used an optimizer on several ranks ends with status 0."""

from tests.launching import python

SCRIPT = """
import sys, time, torch, torch.distributed as dist, psqp_dist as psqp

dist.init_process_group("gloo")
group = dist.group.WORLD  # as DDP does, this keeps gloo's threads alive to the end
weights = torch.nn.Parameter(torch.ones(3))
psqp.SQP([weights], lambda: weights.sum() - 1, lr=0.1).step()

# Leave one of those threads waiting for the GIL, as a busy machine does by chance.
sys.setswitchinterval(60)
time.sleep(0.2 * dist.get_rank())
dist.all_reduce(torch.ones(3), async_op=True)
end = time.monotonic() + 1
while time.monotonic() < end:
    pass
sys.exit()
"""


def test_a_late_gloo_thread_does_not_abort_the_process(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert "terminate called" not in python(tmp_path / "script.py", ranks=2)

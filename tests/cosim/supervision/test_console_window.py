"""Windows itself is not here, so its call of the handler is played by a thread."""

import signal
import threading
import time

import pytest

from cosim.supervision import console_window

CTRL_C_EVENT, CTRL_CLOSE_EVENT = 0, 2


def test_a_closing_console_interrupts_the_main_thread_and_holds_the_process_open(monkeypatch, request):
    monkeypatch.setattr(console_window, "_GRACE_S", 5)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    assert not console_window.on_event(CTRL_C_EVENT)
    handler = threading.Thread(target=console_window.on_event, args=[CTRL_CLOSE_EVENT], daemon=True)
    with pytest.raises(KeyboardInterrupt):
        handler.start()
        for _ in range(3000):
            time.sleep(0.01)
    assert handler.is_alive()

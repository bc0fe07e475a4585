"""From a recording of joint positions to joint jets. `stages` has the steps in order."""

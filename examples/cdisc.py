"""Two made-up ADaM data sets. With files, give "adae.xpt" and subjects="adsl.xpt"."""

import pcjax

adsl = {"USUBJID": ["S1", "S2", "S3", "S4"], "SAFFL": ["Y", "Y", "Y", "N"]}
adsl |= {"TRTDURD": [60, 45, 60, 10], "DTHFL": ["", "Y", "", ""]}
adae = {"USUBJID": ["S1", "S1", "S1", "S2"], "ASTDY": [-3, 10, 40, 25]}
adae |= {"TRTEMFL": ["", "Y", "Y", "Y"], "AEDECOD": ["Fall", "Fall", "Rash", "Fall"]}

roles = {"id": "USUBJID", "time": "ASTDY", "followup": "TRTDURD", "died": ("DTHFL", "Y")}
falls = "SAFFL == 'Y' and TRTEMFL == 'Y' and AEDECOD == 'Fall'"
events = pcjax.read_events(adae, subjects=adsl, where=falls, event=None, **roles)
print(events.reading)

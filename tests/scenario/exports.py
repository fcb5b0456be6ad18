"""One walk, as each system would export it: 0.1 m along x in 0.1 s, from (0.5, 3, 1) m."""

import io
import warnings

import numpy as np
import pytest

WALK = [(n / 100, 0.5 + n / 100, 3.0, 1.0) for n in range(11)]
EPOCH = 1_700_000_000


def rows(form, first=0):
    """A line for each point, in which n is the frame, x is in metres and mm is x in millimetres."""
    return "".join(
        form.format(n=first + n, t=f"{t:.2f}", x=f"{x:.3f}", mm=round(x * 1000), **stamps(n)) + "\n"
        for n, (t, x, _, _) in enumerate(WALK)
    )


def stamps(n):
    """ROS times that pass a whole second. Messages arrive late, and in bursts of three."""
    since = 950_000_000 + n * 10_000_000
    sec, nsec = divmod(since, 10**9)
    late = EPOCH * 10**9 + (n // 3) * 30_000_000 + n * 1000
    return {
        "sec": EPOCH + sec,
        "sim": 7 + sec,
        "nsec": nsec,
        "ns": EPOCH * 10**9 + since,
        "late": late,
        "since": since,
    }


def tabs(text):
    return text.replace("|", "\t")


MOTIVE = """Format Version,1.23,Take Notes,,Export Frame Rate,100,Length Units,Meters,Coordinate Space,Global

,Type,Rigid Body,Rigid Body,Rigid Body,Rigid Body
,Name,cart,cart,cart,cart
,ID,"1","1","1","1"
,,Position,Position,Position,Mean Marker Error
Frame,Time (Seconds),X,Y,Z,
""" + rows("{n},{t},{x},1,-3,0.0003")

SKELETON = """Format Version,1.25,Length Units,Meters,Coordinate Space,Local

,Type,Bone,Bone,Bone,Bone,Bone,Bone,Rigid Body,Rigid Body,Rigid Body
,Name,Ann:Hip,Ann:Hip,Ann:Hip,Ann:Ab,Ann:Ab,Ann:Ab,cart,cart,cart
,ID,1,1,1,2,2,2,3,3,3
,Parent,Root,Root,Root,Hip,Hip,Hip,,,
,,Position,Position,Position,Position,Position,Position,Position,Position,Position
Frame,Time (Seconds),X,Y,Z,X,Y,Z,X,Y,Z
""" + rows("{n},{t},{x},1,-3,0,0.07,0,{x},1,-3")

VICON = """Trajectories
100
,,Ann:head,,,Ann:left hand,,,
Frame,Sub Frame,X,Y,Z,X,Y,Z
,,mm,mm,mm,mm,mm,mm
""" + rows("{n},0,,,,{mm},3000,1000", 241)

TRACKER = """Objects
100
,,Global Angle cart:cart,,,,,
Frame,Sub Frame,RX,RY,RZ,TX,TY,TZ
,,rad,rad,rad,mm,mm,mm
""" + rows("{n},0,0.1,0.2,0.3,{mm},3000,1000", 1)

PLATES = (
    "Devices\n1000\n,,Plate - CoP,,\nFrame,Sub Frame,Cx,Cy,Cz\n,,mm,mm,mm\n" + "1,0,5,5,0\n" * 1100 + "\n"
)
ANGLES = "\nModel Outputs\n100\n,,Ann:LKneeAngles,,\nFrame,Sub Frame,X,Y,Z\n,,deg,deg,deg\n1,0,5,6,7\n"

QUALISYS = tabs("""NO_OF_FRAMES|11
NO_OF_MARKERS|2
FREQUENCY|100
DESCRIPTION|--
TIME_STAMP|2024-05-06, 09:10:11.123|4321.5
DATA_INCLUDED|3D
EVENT|start|1|0.00000
MARKER_NAMES|New 0000|New 0001
TRAJECTORY_TYPES|Measured|Measured
""")
QUALISYS_NAMES = tabs("New 0000 X|New 0000 Y|New 0000 Z|New 0001 X|New 0001 Y|New 0001 Z|\n")
QUALISYS_ROW = tabs("7.000|8.000|9.000|{mm}.000|3000.000|1000.000")
QUALISYS_6D = tabs(
    "NO_OF_FRAMES|11\nNO_OF_BODIES|2\nFREQUENCY|100\nDATA_INCLUDED|6D\nBODY_NAMES|wand|my cart\n\n"
)
TURN_NAMES = "|Roll|Pitch|Yaw|Residual|" + "|".join(f"Rot[{n}]" for n in range(9))
QUALISYS_6D_NAMES = tabs(f"Frame|Time|wand X|Y|Z{TURN_NAMES}||my cart X|Y|Z{TURN_NAMES}|\n")
TURN = "|0|0|0|0.4|1|0|0|0|1|0|0|0|1"
QUALISYS_6D_ROWS = tabs(rows("{n}|{t}|7|8|9" + TURN + "||{mm}|3000|1000" + TURN + "|"))

TRC = tabs(
    """PathFileType|4|(X/Y/Z)|walk.trc
DataRate|CameraRate|NumFrames|NumMarkers|Units|OrigDataRate|OrigDataStartFrame|OrigNumFrames
100.00|100.00|11|2|mm|100.00|1|11
Frame#|Time|head|||left hand|||
||X1|Y1|Z1|X2|Y2|Z2

"""
    + rows("{n}|{t}||||{mm}|1000|-3000|", 1)
)

ROS1 = (
    "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
    "field.point.x,field.point.y,field.point.z\n"
)
TF = "%time,field.transforms0.header.stamp,field.transforms0.child_frame_id," + ",".join(
    f"field.transforms0.transform.translation.{axis}" for axis in "xyz"
)
KITTI = rows("0.8 0 0.6 {x} 0 1 0 -1 -0.6 0 0.8 3")

HAND, MARKER, RATE = {"body": "left hand"}, {"body": "New 0001"}, {"frame_rate_hz": 100}
EXPORTS = {
    "Motive, error last": (MOTIVE, {}),
    "Motive, columns that start at the frames": (MOTIVE, {"columns": (1, 3, 4, 5)}),
    "Motive, local, a rigid body": (SKELETON, {}),
    "Motive, local, the root bone": (SKELETON, {"body": "Ann:Hip"}),
    "Vicon": (VICON, {"body": "Ann:left hand"}),
    "Vicon, columns": (VICON, {"columns": (1, 6, 7, 8)}),
    "Vicon, the rate repeated": (VICON, HAND | RATE),
    "Vicon, between other tables": (PLATES + VICON + ANGLES, HAND),
    "Vicon, through a spreadsheet": (VICON.replace(",", ";").replace("ies\n100\n", "ies;;\n100;;\n"), HAND),
    "Vicon Tracker": (TRACKER, {}),
    "Vicon Tracker, by name": (TRACKER, {"body": "cart"}),
    "Vicon Tracker, title cut off": (TRACKER.split("\n", 3)[3], RATE),
    "Vicon, with velocities": (
        "Trajectories\n100\n,,a:tip,,,a:tip',,\nFrame,Sub Frame,X,Y,Z,X',Y',Z'\n,,mm,mm,mm,mm/s,mm/s,mm/s\n"
        + rows("{n},0,{mm},3000,1000,1000,0,0"),
        {},
    ),
    "Qualisys": (QUALISYS + "Frame\tTime\t" + QUALISYS_NAMES + rows("{n}\t{t}\t" + QUALISYS_ROW), MARKER),
    "Qualisys, no times": (QUALISYS + QUALISYS_NAMES + rows(QUALISYS_ROW), MARKER),
    "Qualisys, no column header": (QUALISYS + rows("{n}\t{t}\t" + QUALISYS_ROW), MARKER),
    "Qualisys, neither": (QUALISYS + rows(QUALISYS_ROW), MARKER | {"length_unit": "mm"}),
    "Qualisys, only the column header": (
        "Frame\tTime\t" + QUALISYS_NAMES.replace("New", "New 1 2 3") + rows("{n}\t{t}\t" + QUALISYS_ROW),
        {"body": "New 1 2 3 0001", "length_unit": "mm"},
    ),
    "Qualisys 6D": (
        QUALISYS_6D + QUALISYS_6D_NAMES + QUALISYS_6D_ROWS,
        {"body": "my cart"},
    ),
    "Qualisys 6D, no column header": (QUALISYS_6D + QUALISYS_6D_ROWS, {"body": "my cart"}),
    "TRC": (TRC, HAND | {"up_axis": "y"}),
    "TRC, loosely written": (
        TRC.replace("head\t\t\t", "head\t").replace("100.00\t", " 100.0\t\t"),
        HAND | {"up_axis": "y"},
    ),
    "ROS 1": (ROS1 + rows("{late},{n},{ns},map,{x},3,1"), {}),
    "ROS 1, simulated clock": (ROS1 + rows("{late},{n},{since},map,{x},3,1"), {}),
    "ROS 1, no stamps": (ROS1 + rows("{ns},{n},0,map,{x},3,1"), {}),
    "ROS 1, transforms in turn": (
        TF + "\n" + rows("{late},{ns},wand,7,8,9\n{late},{ns},cart,{x},3,1"),
        {"body": "cart"},
    ),
    "ROS, a stamp in two columns": (
        "Time,header.stamp.secs,header.stamp.nsecs,pose.position.x,pose.position.y,pose.position.z\n"
        + rows("{late},{sec},{nsec},{x},3,1"),
        {},
    ),
    "ROS 2, named columns": ("sec,nanosec,x,y,z\n" + rows("{sim},{nsec},{x},3,1"), {}),
    "ROS 2 pose": (rows("{sec},{nsec},map,{x},3.0,1.0,0.0,0.0,0.0,1.0"), {}),
    "ROS 2 pose, columns": (rows("{sec},{nsec},map,{x},3.0,1.0,0.0,0.0,0.0,1.0"), {"columns": (1, 4, 5, 6)}),
    "ROS 2 point, simulated clock, no frame": (rows("{sim},{nsec},,{x},3.0,1.0"), {}),
    "ROS 2 odometry": (rows("{sec},{nsec},odom,base_link,{x},3.0,1.0,0.0,0.0,0.0,1.0" + ",0.0" * 78), {}),
    "KITTI": (KITTI, RATE),
    "KITTI, z up": (rows("0.8 0.6 0 {x} -0.6 0.8 0 3 0 0 1 1"), RATE | {"up_axis": "z"}),
    "pose matrices after frame numbers": (rows("{n} 1 0 0 {x} 0 1 0 3 0 0 1 1 0 0 0 1"), RATE),
    "pose matrices after times": (rows("{t} 1 0 0 {x} 0 1 0 3 0 0 1 1"), {}),
    "z down": ("t,x,y,z\n" + rows("{t},{x},-3,-1"), {"up_axis": "-z"}),
    "frames": ("Frame #,x,y,z\n" + rows("{n},{x},3,1", 17), RATE),
    "cut off in the last time": (ROS1 + rows("{late},{n},{ns},map,{x},3,1") + f"{EPOCH}000000000,11,170", {}),
    "all in quotes": ('"t","x","y","z"\n' + rows('"{t}","{x}","3","1"'), {}),
    "frames, no header": (rows("{n},{x},3,1"), RATE),
    "rows as frames": ("x,y,z\n" + rows("{x},3,1"), RATE),
    "rows as frames, columns": (rows("9 9 {x} 3 1"), RATE | {"columns": (3, 4, 5)}),
}


def c3d_file(unit="mm", screen="+Z", scale=-1.0, unseen=()):
    """The walk as the marker "left hand", beside the marker "head"."""
    c3d = pytest.importorskip("c3d")
    writer = c3d.Writer(point_rate=100.0, point_units=unit, point_scale=scale)
    writer.set_point_labels(["head", "left hand"])
    writer.set_screen_axis("+X", screen)
    for frame, (_, *point) in enumerate(WALK):
        markers = np.zeros((2, 5), np.float32)
        markers[:, :3] = np.round([[7, 8, 9], np.multiply(point, 1000)])
        markers[1, 3] = -1 if frame in unseen else 0
        frames = np.empty((1, 2), object)
        frames[0] = markers, np.zeros((0, 0))
        writer.add_frames(frames)
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        writer.write(file)
    return file.getvalue()

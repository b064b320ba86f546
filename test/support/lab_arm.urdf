<?xml version="1.0"?>
<!-- A made-up arm of six joints on a pedestal, with a gripper. Its joints are in no order. -->
<robot name="lab_arm">
  <link name="world"/>
  <link name="foot">
    <collision><origin xyz="0 0 0.04"/><geometry><cylinder radius="0.09" length="0.08"/></geometry></collision>
  </link>
  <link name="turret">
    <inertial><origin xyz="0 0.01 0.05"/><mass value="4"/><inertia ixx="0.02" iyy="0.02" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 0.08"/><geometry><sphere radius="0.07"/></geometry></collision>
  </link>
  <link name="upper">
    <inertial><origin xyz="0 0 0.2" rpy="0.1 0 0.3"/><mass value="5"/><inertia ixx="0.09" iyy="0.08" izz="0.02" ixy="0.002" ixz="0" iyz="0.001"/></inertial>
    <collision><origin xyz="0 0 0.22"/><geometry><cylinder radius="0.045" length="0.36"/></geometry></collision>
  </link>
  <link name="spacer">
    <inertial><origin xyz="0.02 0 0"/><mass value="0.8"/><inertia ixx="0.002" iyy="0.003" izz="0.004" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <link name="fore">
    <inertial><origin xyz="0.17 0 0"/><mass value="2.5"/><inertia ixx="0.005" iyy="0.03" izz="0.03" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0.17 0 0"/><geometry><box size="0.3 0.07 0.07"/></geometry></collision>
  </link>
  <link name="cuff">
    <inertial><mass value="1.2"/><inertia ixx="0.002" iyy="0.002" izz="0.002" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.035"/></geometry></collision>
  </link>
  <link name="wrist">
    <inertial><mass value="1"/><inertia ixx="0.002" iyy="0.002" izz="0.002" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.035"/></geometry></collision>
  </link>
  <link name="plate">
    <inertial><mass value="0.4"/><inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><box size="0.02 0.06 0.06"/></geometry></collision>
  </link>
  <link name="tool0"/>
  <link name="finger">
    <inertial><mass value="0.05"/><inertia ixx="1e-5" iyy="1e-5" izz="1e-5" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 0.03"/><geometry><box size="0.01 0.01 0.06"/></geometry></collision>
  </link>

  <joint name="twist" type="continuous">
    <parent link="wrist"/><child link="plate"/><origin xyz="0.08 0 0"/>
    <limit effort="20" velocity="3.5"/>
  </joint>
  <joint name="pedestal" type="fixed">
    <parent link="world"/><child link="foot"/><origin xyz="0.1 -0.05 0.2" rpy="0 0 0.2"/>
  </joint>
  <joint name="pan" type="revolute">
    <parent link="foot"/><child link="turret"/><origin xyz="0 0 0.08"/><axis xyz="0 0 1"/>
    <limit effort="100" lower="-3" upper="3" velocity="2"/>
  </joint>
  <joint name="lift" type="revolute">
    <parent link="turret"/><child link="upper"/><origin xyz="0 0.02 0.1" rpy="0.03 0 0"/><axis xyz="0 2 0"/>
    <limit effort="100" lower="-2" upper="2" velocity="2"/><dynamics friction="0.3"/>
  </joint>
  <joint name="to_spacer" type="fixed">
    <parent link="upper"/><child link="spacer"/><origin xyz="0 -0.02 0.4" rpy="0.02 0.1 -0.04"/>
  </joint>
  <joint name="elbow" type="revolute">
    <parent link="spacer"/><child link="fore"/><origin xyz="0 0 0.03"/><axis xyz="0 -1 0.1"/>
    <limit effort="80" lower="-2.9" upper="2.9" velocity="2.5"/>
  </joint>
  <joint name="roll" type="revolute">
    <parent link="fore"/><child link="cuff"/><origin xyz="0.36 0 0"/><axis xyz="1 0 0"/>
    <limit effort="30" lower="-3" upper="3" velocity="3"/>
  </joint>
  <joint name="wrist_lift" type="revolute">
    <parent link="cuff"/><child link="wrist"/><origin xyz="0.08 0 0"/><axis xyz="0 1 0"/>
    <limit effort="30" lower="-2" upper="2" velocity="3"/>
  </joint>
  <joint name="to_tool" type="fixed">
    <parent link="plate"/><child link="tool0"/><origin xyz="0.01 0 0" rpy="0 1.5708 0"/>
  </joint>
  <joint name="grip" type="prismatic">
    <parent link="tool0"/><child link="finger"/><axis xyz="0 1 0"/>
    <limit effort="20" lower="0" upper="0.04" velocity="0.1"/>
  </joint>
</robot>

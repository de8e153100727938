<!-- Path-integral dynamics of dense hydrogen. job.sh fills in the address and the port. -->
<simulation verbosity='low'>
  <output prefix='pimd'>
    <properties stride='1' filename='out'>
      [ step, time{femtosecond}, temperature{kelvin}, potential{electronvolt},
        kinetic_cv{electronvolt}, pressure_cv{gigapascal} ]
    </properties>
    <trajectory stride='10' filename='pos' format='ase'> positions </trajectory>
    <checkpoint stride='10' filename='checkpoint' overwrite='true'/>
  </output>
  <total_steps> 10000 </total_steps>
  <!-- Seconds. i-PI stops itself and its clients ten minutes before the job's time limit. -->
  <total_time> 13800 </total_time>
  <ffsocket name='qmc' mode='inet' pbc='false'>
    <address> localhost </address>
    <port> 31415 </port>
    <slots> 64 </slots>
  </ffsocket>
  <system>
    <initialize nbeads='16'>
      <file mode='ase'> h8.xyz </file>
      <velocities mode='thermal' units='kelvin'> 1000 </velocities>
    </initialize>
    <forces> <force forcefield='qmc'/> </forces>
    <ensemble> <temperature units='kelvin'> 1000 </temperature> </ensemble>
    <motion mode='dynamics'>
      <dynamics mode='nvt'>
        <timestep units='femtosecond'> 0.25 </timestep>
        <thermostat mode='pile_l'> <tau units='femtosecond'> 25 </tau> </thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>
